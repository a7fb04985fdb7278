"""A user's matrix, in any accepted form, as checked CSR entries in double precision."""

from typing import Any

import numpy as np
import scipy.sparse
import torch

from fns.errors import InputError, require, require_unmasked
from fns.kernels import sparse as kernels
from fns.kernels.csr import copy_rows
from fns.operators.sparse import SparseOperator
from fns.runtime import pages
from fns.runtime.compiling import Array
from fns.runtime.threads import split


def from_torch(A: torch.Tensor) -> Any:
    A = A.detach().cpu()
    A = A.float() if A.dtype in (torch.bfloat16, torch.float16) else A
    if A.layout == torch.strided:
        return A.numpy(force=True)
    require(A.ndim == 2 and A.dense_dim() == 0, f"A must be a matrix, got a sparse tensor of shape {tuple(A.shape)}")
    if A.layout == torch.sparse_csr:
        parts = A.values(), A.col_indices(), A.crow_indices()
        return scipy.sparse.csr_array(tuple(part.numpy(force=True) for part in parts), shape=tuple(A.shape))
    A = A.to_sparse_coo().coalesce()
    return scipy.sparse.coo_array((A.values().numpy(force=True), tuple(A.indices().numpy())), shape=tuple(A.shape))


def as_csr(A: Any) -> tuple[Array, Array, Array]:
    """Row starts, columns and values, which may be the caller's own arrays."""
    A = from_torch(A) if isinstance(A, torch.Tensor) else A
    if not scipy.sparse.issparse(A):
        require_unmasked("A", A)
        kind, A = type(A).__name__, np.asarray(A)
        if A.dtype.kind not in "biufc":
            raise TypeError(
                f"A must be a SciPy sparse matrix, a torch tensor, a dense array or an fns.Stencil, got {kind}; "
                "the solver needs the entries, not only the action of A"
            )
    require(A.ndim == 2 and A.shape[0] == A.shape[1], f"A must be a square matrix, got shape {A.shape}")
    require(A.shape[0] > 0, "A has no rows")
    double = np.complex128 if A.dtype.kind == "c" else np.float64
    if getattr(A, "format", None) != "csr":
        # Before converting, so that duplicate entries add up in double precision.
        A = scipy.sparse.csr_array(A.astype(double, copy=False) if A.dtype != double else A)
    consistent = A.indptr[0] == 0 and A.indptr[-1] <= min(len(A.data), len(A.indices))
    require(consistent and (A.indptr[1:] >= A.indptr[:-1]).all(), "A is corrupt: its row pointers do not fit its data")
    return np.ascontiguousarray(A.indptr), np.ascontiguousarray(A.indices), np.ascontiguousarray(A.data, double)


def empty_row(row: int) -> InputError:
    return InputError(
        f"row {row} of A is empty, so A is singular; put 1 on the diagonal to keep an unused unknown, or remove it"
    )


def checked_copy(indptr: Array, indices: Array, data: Array) -> SparseOperator:
    """Return the matrix with sorted rows and no duplicates, or an error that names a faulty row."""
    size, indices, data = len(indptr) - 1, indices[: indptr[-1]], data[: indptr[-1]]

    def row_of(faulty: Array) -> int:
        return int(np.searchsorted(indptr, faulty.argmax(), "right")) - 1

    index = np.int32 if len(data) < kernels.NARROW_ENTRIES else np.int64
    columns, values = pages.empty(len(data), index), pages.empty(len(data), data.dtype)
    in_range, finite, is_sorted = np.all(split(copy_rows, size, len(data), indptr, indices, data, columns, values), 0)
    if not in_range:
        row = row_of((indices < 0) | (indices >= size))
        raise InputError(f"A is corrupt: row {row} has a column index out of range")
    if not finite:
        row = row_of(~np.isfinite(data))
        raise InputError(f"A has a NaN or inf in row {row}; check the coefficients it was assembled from")
    matrix = kernels.from_parts(indptr.astype(index), columns, values)
    matrix.has_canonical_format = bool(is_sorted)
    matrix.sum_duplicates()
    A = SparseOperator(matrix)
    if not (largest := A.profile()[0]).all():
        raise empty_row(int(largest.argmin()))
    return A
