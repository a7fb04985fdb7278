"""`spsolve`: SciPy's call, shapes and types."""

from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from fns.errors import require, require_unmasked
from fns.kernels.autodiff import opaque
from fns.operators.stencil import Stencil
from fns.runtime.compiling import Array
from fns.runtime.threads import in_own_threads
from fns.solver.options import Options
from fns.solver.solver import Solver, solve_with
from fns.solver.tensors.vectors import as_columns

# A sparse b is made dense in blocks of this many entries.
_BLOCK_ENTRIES = 2**17


def _to_rounding(solver: Solver, b: Any) -> Any:
    return solve_with(solver, b, Options(0.0), check=True).x


def _for_tensor(solver: Solver, b: Tensor) -> Tensor:
    columns, form = as_columns("b", b, solver._system.A.unknowns, solver.grid)
    x = _to_rounding(solver, columns.T).T
    single = b.dtype in (torch.float32, torch.complex64)
    return form.restore(x.to(torch.complex64 if x.is_complex() else torch.float32) if single else x)


def _for_array(solver: Solver, b: Array, kind: np.dtype[Any]) -> Array:
    x = _to_rounding(solver, b.astype(np.result_type(kind, float)))
    return x.astype(np.result_type(kind, np.complex64) if x.dtype.kind == "c" else kind, copy=False)


def _for_sparse(solver: Solver, b: Any, kind: np.dtype[Any]) -> scipy.sparse.csc_array:
    b, step = scipy.sparse.csc_array(b), max(_BLOCK_ENTRIES // b.shape[0], 1)
    blocks = (b[:, first : first + step].toarray() for first in range(0, b.shape[1], step))
    return scipy.sparse.hstack([scipy.sparse.csc_array(_for_array(solver, block, kind)) for block in blocks], "csc")


@opaque
@in_own_threads
def spsolve(A: Any, b: Any, permc_spec: str | None = None, use_umfpack: bool = True) -> Any:
    """Return x with SciPy's call and shapes, as accurate as rounding allows in every row; otherwise `ConvergenceError`.

    Args:
        A: any matrix that `Solver` takes.
        b: a vector, or a dense or sparse matrix of right-hand sides. A sparse one gives a sparse x.
        permc_spec: accepted for compatibility, and without effect.
        use_umfpack: likewise.

    Example:
        >>> import fns
        >>> fns.spsolve([[0, 2], [4, 0]], [1, 1]).tolist()
        [0.25, 0.5]
    """
    require_unmasked("A", A)
    require_unmasked("b", b)
    is_ours = isinstance(A, Stencil | Tensor)
    A = A if is_ours or scipy.sparse.issparse(A) or hasattr(A, "matvec") else np.asarray(A)
    b = b if isinstance(b, Tensor) or scipy.sparse.issparse(b) else np.asarray(b)
    is_empty = 0 in b.shape
    solver = None if is_empty and tuple(getattr(A, "shape", ())) == (0, 0) else Solver(A)
    if is_empty or solver is None:
        rows = 0 if solver is None else solver._system.A.unknowns
        require(b.shape[0] == rows, f"b has shape {tuple(b.shape)}, but A has {rows} rows")
    if isinstance(b, Tensor):
        x = b.clone() if is_empty or solver is None else _for_tensor(solver, b)
        return x[:, 0] if x.ndim == 2 and x.shape[1] == 1 else x
    if b.dtype.kind not in "biufc":
        raise TypeError(f"b must be a list, array or tensor of numbers, got values of type {b.dtype}")
    kind = np.result_type(b.dtype, np.float32, np.float64 if is_ours else A.dtype)
    if b.ndim == 2 and b.shape[1] == 1:
        b = (b.toarray() if scipy.sparse.issparse(b) else b)[:, 0]
    if is_empty or solver is None:
        return b.astype(kind)
    if scipy.sparse.issparse(b) and b.ndim == 2:
        x = _for_sparse(solver, b, kind)
        return scipy.sparse.csc_matrix(x) if scipy.sparse.isspmatrix(A) else x
    return _for_array(solver, b.toarray() if scipy.sparse.issparse(b) else b, kind)
