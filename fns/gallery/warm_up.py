"""Small systems that between them run every compiled kernel, in the types that users' systems give it."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from fns.equations.assembly import finite_volumes
from fns.equations.base import stream
from fns.errors import InputError
from fns.gallery.problems import entry
from fns.operators.sparse import SparseOperator
from fns.preconditioners.direct.many_columns import COLUMNS_AT_ONCE
from fns.runtime.compiling import Array
from fns.solver.selection.choice import methods
from fns.solver.solver import Solver
from fns.solver.spsolve import spsolve
from fns.structure.constant import find_constant
from fns.structure.quadratic import vertices_and_ends

# Vectors must be this long for the loop to use its own kernels.
_SIDE_2D = 132
_SIDE_3D = 26
_STEPS = 3  # of each solve
_FEW_ROWS = 500


def _family(name: str, *grid: int) -> Callable[[], Any]:
    return lambda: entry(name, *grid or (_SIDE_2D,) * 2).build().A


def _diffusion(contrast: float = 1.0, dim: int = 2) -> Any:
    grid = (_SIDE_2D,) * 2 if dim == 2 else (_SIDE_3D,) * 3
    return finite_volumes(np.where(stream("test").random(grid) < 0.01, contrast, 1 + np.indices(grid)[0] % 2)).tocsr()


def _with_fixed_rows(A: Any) -> Any:
    is_fixed = np.arange(A.shape[0]) % 97 == 0
    return sp.diags_array(1.0 * ~is_fixed) @ A + sp.diags_array(1.0 * is_fixed)


def _turned(A: Any) -> Any:
    phases = sp.diags_array(np.exp(0.1j * np.arange(A.shape[0])))
    return phases @ A @ phases.conj()


def _ring() -> Any:
    size = _SIDE_2D**2
    return sp.diags_array([-1.0, -1, 2.1, -1, -1], offsets=[1 - size, -1, 0, 1, size - 1], shape=(size, size))


def _bordered() -> Any:
    A = _family("recirculating ε=1e-2")()
    ones = np.ones((A.shape[0], 1))
    return sp.block_array([[A, ones], [ones.T, None]])


_POROUS = _family("porous", 170, 170)
_CUBE = (_SIDE_3D,) * 3
SYSTEMS: dict[str, Callable[[], Any]] = {
    "Maxwell in a conductor": _family("Maxwell, survey", 20, 20, 20),
    "diffusion": _diffusion,
    "waveguide": _family("Maxwell, nitride wire", 16, 28, 28),
    "diffusion with jumps": functools.partial(_diffusion, 1e9),
    "3D diffusion": functools.partial(_diffusion, 10, 3),
    "Poisson": _family("Poisson"),
    "damped Poisson": lambda: _family("Poisson")() * (1 + 0.1j),
    "ring": _ring,
    "damped ring": lambda: _ring() * (1 + 0.1j),
    "porous": _POROUS,
    "porous, with fixed rows": lambda: _with_fixed_rows(_POROUS()),
    "porous, with jumps": lambda: _POROUS() + sp.diags_array(1e9 * (np.arange(_POROUS().shape[0]) % 7 == 0)),
    "porous, complex": lambda: _POROUS() + 0.01j * sp.eye_array(_POROUS().shape[0]),
    "porous, Hermitian": lambda: _turned(_POROUS()),
    "gauge": lambda: _turned(_family("Poisson")()),
    "damped elasticity": lambda: _family("elasticity", 100, 100)()[1:, 1:] + 0.01j * sp.eye_array(20_199),
    "magnetostatics": lambda: (A := _family("Maxwell, survey", 20, 20, 20)()).real + A.imag,
    "rotated anisotropy": _family("rotated anisotropy"),
    "variable anisotropy": _family("variable anisotropy"),
    "periodic": _family("periodic log-normal"),
    "convection": _family("recirculating ε=1e-4"),
    "pure advection": lambda: sp.tril(_POROUS()),
    "two species": _family("two reacting species"),
    "elasticity": _family("topology optimisation", 100, 100),
    "elasticity on a roller": lambda: _family("elasticity", 100, 100)()[1:, 1:],
    "bone": _family("bone", 26, 26, 26),
    "plate": lambda: _POROUS() @ _POROUS(),
    "polar": _family("polar"),
    "constraint": _bordered,
    "Stokes": _family("Stokes, sinkers ×10", 18, 18, 18),
    "reservoir": _family("reservoir", 4, 50, 50),
    "waves": _family("heterogeneous Helmholtz"),
    "3D waves": _family("waves, variable density", *_CUBE),
    "photonics": _family("photonic design region"),
    "waves, with fixed rows": lambda: _with_fixed_rows(_POROUS() - (0.1 + 0.01j) * sp.eye_array(_POROUS().shape[0])),
    "one dimension": lambda: sp.diags_array([-1.0, 2.1, -1.0], offsets=[-1, 0, 1], shape=(20_000,) * 2),
}


def _with_wide_indices(A: Any) -> Any:
    wide = A.copy()
    wide.indices, wide.indptr = A.indices.astype(np.int64), A.indptr.astype(np.int64)
    return wide


def _exercise(solver: Solver, b: Array) -> None:
    solver.solve(b[:, 0].copy(), maxiter=_STEPS, check=False)
    solver.solve(b[:, 0].copy(), maxiter=_STEPS, check=False, transpose=True, accelerate="fgmres")
    solver.solve(b, maxiter=_STEPS, check=False)
    solver.aspreconditioner().matvec(b[:, 0])


def warm_up(name: str) -> None:
    """Run each method that suits this system, for a few steps."""
    A = sp.csr_array(SYSTEMS[name]())
    A.indices, A.indptr = A.indices.astype(np.int32), A.indptr.astype(np.int32)
    b = A @ stream("test").standard_normal((A.shape[0], 4))
    for method in methods():
        with contextlib.suppress(InputError):
            _exercise(Solver(A, method=method), b)
    if A.dtype.kind != "c":
        with contextlib.suppress(InputError):
            _exercise(Solver(A, method="smoothed_aggregation", near_null_space=np.ones(len(b))), b)
    solver = Solver(_with_wide_indices(A), history=2)
    for _ in range(2):
        solver.solve(b[:, 0].copy(), check=False)
        solver.update(A)
    if name in ("diffusion", "waves"):
        some = slice(_FEW_ROWS)
        Solver(A[some, some], method="sparse_lu").solve(np.tile(b[some], COLUMNS_AT_ONCE), check=False)
    if name == "diffusion":
        spsolve(A, b[:, 0])
        find_constant(SparseOperator(A))  # as for high-order elements
        vertices_and_ends(A)
