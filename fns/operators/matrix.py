"""Checking a user's operator, in any accepted form, and copying it without loss into an `Operator`."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse
import torch

from fns.errors import InputError, require
from fns.kernels import csr
from fns.kernels.compiling import Array
from fns.operators.grid import MAX_OFFSETS, not_on_a_grid, operator_from_diagonals, plain_layouts
from fns.operators.operator import Operator
from fns.operators.stencil import Stencil, checked_grid, stencil_operator

# Wrapping splits one offset over several diagonals.
_MAX_DIAGONALS = 2 * MAX_OFFSETS
_SAMPLED_ROWS = 2000


def _from_torch(A: torch.Tensor) -> Any:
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


def _as_csr(A: Any) -> tuple[Array, Array, Array]:
    A = _from_torch(A) if isinstance(A, torch.Tensor) else A
    if not scipy.sparse.issparse(A):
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


def _empty_row(row: int) -> InputError:
    return InputError(
        f"row {row} of A is empty, so A is singular; put 1 on the diagonal to keep an unused unknown, or remove it"
    )


def _constant_stencil(
    indptr: Array, indices: Array, data: Array, steps: list[int], grid: tuple[int, ...] | None
) -> Operator | None:
    """The operator if all rows repeat the middle one. Checking that is several times quicker than copying them."""
    for option, offsets in plain_layouts(len(indptr) - 1, steps, grid):
        middle = np.ravel_multi_index([n // 2 for n in option], option)
        values = data[indptr[middle] : indptr[middle + 1]].copy()
        usable = len(values) == len(offsets) and np.isfinite(values).all() and values.all()
        if usable and csr.repeats_stencil(indptr, indices, data, option, offsets, values):
            dim = len(option)
            return Operator(offsets, torch.from_numpy(values).view(1, -1, *(1,) * dim), option, (False,) * dim)
    return None


def _read_matrix(A: Any, grid: tuple[int, ...] | None) -> Operator:
    indptr, indices, data = _as_csr(A)
    size = len(indptr) - 1
    if grid is not None:
        require(math.prod(grid) == size, f"grid={grid} has {math.prod(grid)} points, but A has {size} rows")
    # A sample of rows nearly always shows every diagonal; the copy notices if it did not.
    for stride in (size // _SAMPLED_ROWS | 1, 1):
        steps = csr.diagonals_in_use(indptr, indices, data, stride)
        if len(steps) > _MAX_DIAGONALS or len(steps) * size > max(50 * len(data), 10**7):
            raise not_on_a_grid(f"its entries lie on {len(steps)} or more diagonals, where a stencil has a few")
        if constant := _constant_stencil(indptr, indices, data, steps.tolist(), grid):
            return constant
        diagonals, status, row = csr.to_diagonals(indptr, indices, data, steps)
        if status != csr.UNKNOWN_DIAGONAL:
            break
    require(status != csr.UNKNOWN_DIAGONAL, f"A is corrupt: row {row} has a column index out of range")
    require(status != csr.NOT_FINITE, f"A has a NaN or inf in row {row}; check the coefficients it was assembled from")
    if status == csr.EMPTY_ROW:
        raise _empty_row(row)
    return operator_from_diagonals(diagonals, steps.tolist(), grid)


def as_operator(A: Any, grid: Any = None) -> Operator:
    """A in double precision, sharing no memory with the caller's arrays."""
    grid = None if grid is None else checked_grid(grid)
    if not isinstance(A, Stencil):
        operator = _read_matrix(A, grid)
        return operator.to(A.device) if isinstance(A, torch.Tensor) else operator
    require(grid in (None, A.grid), f"grid={grid} contradicts the stencil's own grid {A.grid}; leave it out")
    operator = stencil_operator(A)
    operator = replace(operator, coefficients=operator.coefficients.detach())
    require(operator.coefficients.isfinite().all(), "the stencil has a NaN or inf coefficient")
    used = operator.coefficients.ne(0).any(1).flatten()
    if not used.all():
        raise _empty_row(int(used.int().argmin()))
    return operator
