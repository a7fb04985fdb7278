"""The solvers under test. Each is a set-up function that takes a CSR matrix and returns a solve function."""

import importlib.util
import math
import os
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from fns.evaluation.measure import Problem
from fns.evaluation.wave_baselines import shifted_laplacian
from fns.gallery.problems import Entry
from fns.runtime.compiling import Array
from fns.structure.layout import as_operator

RTOL = 1e-6
_MOST_FOR_DIRECT_WAVES = 300_000  # unknowns in 3D; beyond them a direct solver is far behind the shifted Laplacian
Solve = Callable[[Array], Array]
Setup = Callable[[Any, str], Solve]

_ONE_SWEEP_EACH_WAY = {
    "presmoother": ("gauss_seidel", {"sweep": "forward"}),
    "postsmoother": ("gauss_seidel", {"sweep": "backward"}),
}


def _pyamg(constructor: str, options: dict[str, Any], A: Any, kind: str) -> Solve:
    import pyamg

    if constructor in ("smoothed_aggregation_solver", "rootnode_solver"):
        options = {
            **options,
            "symmetry": {"definite": "hermitian", "indefinite": "symmetric"}.get(kind, "nonsymmetric"),
        }
    levels = getattr(pyamg, constructor)(A, max_coarse=200, coarse_solver="splu", **options)
    return partial(levels.solve, tol=RTOL, maxiter=2000, accel="cg" if kind == "definite" else "bicgstab")


def _refined(A: Any, solve: Solve) -> Solve:
    """Direct solvers that pivot little are fastest, and may then need a step or two of refinement."""

    def refine(b: Array) -> Array:
        x = solve(b)
        for _ in range(3):
            r = b - A @ x
            if np.linalg.norm(r) <= RTOL * np.linalg.norm(b):
                break
            x = x + solve(r)
        return x

    return refine


def _superlu(symmetric_mode: bool, A: Any, kind: str) -> Solve:
    options = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0.0, "options": {"SymmetricMode": True}}
    # The transpose of CSR is CSC without a copy.
    factors = scipy.sparse.linalg.splu(A.T, **(options if symmetric_mode else {}))
    return _refined(A, partial(factors.solve, trans="T"))


def _pardiso(minimum_degree: bool, A: Any, kind: str) -> Solve:
    from pypardiso import PyPardisoSolver, ps

    # Without this, each new solver searches the disk for MKL, which can take a second. The peer has its own process.
    os.environ["PYPARDISO_MKL_RT"] = ps.libmkl._name
    types = (
        {"definite": 4, "indefinite": 6, "general": 13}
        if A.dtype.kind == "c"
        else {"definite": 2, "indefinite": -2, "general": 11}
    )
    solver = PyPardisoSolver(mtype=types[kind])
    stored = A if kind == "general" else scipy.sparse.triu(A, format="csr")
    if not A.diagonal().all():  # a saddle point needs rows to be exchanged, which only the general type does reliably
        solver, stored, kind = PyPardisoSolver(mtype=types["general"]), A, "general"
    if minimum_degree:  # a much quicker analysis for somewhat more fill; the other settings are MKL's defaults
        general = kind == "general"
        for index, value in {1: 1, 2: 0, 10: 13 if general else 8, 11: general, 13: general, 21: 1}.items():
            solver.set_iparm(index, int(value))

    # pypardiso's public calls refuse complex matrices, which MKL itself solves.
    def call(phase: int, b: Array) -> Array:
        solver.set_phase(phase)
        return solver._call_pardiso(stored, b)

    call(12, np.zeros(A.shape[0], A.dtype))
    solve = _refined(A, partial(call, 33))
    solve.release = partial(solver.free_memory, everything=True)  # type: ignore[attr-defined]
    return solve


def _shifted_laplacian(beta: float, A: Any, kind: str) -> Solve:
    cycle = shifted_laplacian(Problem(A, np.zeros(0), as_operator(A).grid), beta, np.complex64)
    M = scipy.sparse.linalg.LinearOperator(A.shape, cycle, dtype=A.dtype)
    return lambda b: scipy.sparse.linalg.bicgstab(A, b, rtol=RTOL, M=M, maxiter=2000)[0]


PEERS: dict[str, Setup] = {
    **{f"shifted Laplacian β={beta}": partial(_shifted_laplacian, beta) for beta in (0.1, 0.05, 0.3)},
    "PyAMG Ruge–Stüben": partial(_pyamg, "ruge_stuben_solver", {}),
    "PyAMG Ruge–Stüben light": partial(
        _pyamg, "ruge_stuben_solver", {"interpolation": "direct", **_ONE_SWEEP_EACH_WAY}
    ),
    "PyAMG aggregation": partial(_pyamg, "smoothed_aggregation_solver", {}),
    "PyAMG aggregation light": partial(
        _pyamg,
        "smoothed_aggregation_solver",
        {"smooth": ("jacobi", {"weighting": "local"}), "improve_candidates": None, **_ONE_SWEEP_EACH_WAY},
    ),
    "PyAMG root-node": partial(_pyamg, "rootnode_solver", {}),
    "PyAMG AIR": partial(_pyamg, "air_solver", {}),
    "PARDISO": partial(_pardiso, False),
    "PARDISO minimum degree": partial(_pardiso, True),
    "SuperLU symmetric mode": partial(_superlu, True),
    "SuperLU COLAMD": partial(_superlu, False),
}


def missing_packages() -> list[str]:
    return [package for package in ("pyamg", "pypardiso") if importlib.util.find_spec(package) is None]


def _applies(name: str, system: Entry, is_complex: bool) -> bool:
    is_3d = len(system.grid) == 3
    is_3d_waves = is_3d and system.is_open_waves
    if name.startswith("shifted Laplacian"):
        return is_3d_waves
    if name.startswith("PyAMG"):
        if "pyamg" in missing_packages() or is_3d_waves or not system.suits_amg:
            return False
        return (system.kind == "general" or "AIR" not in name) and not (is_complex and "Ruge" in name)
    if name.startswith("PARDISO") and "pypardiso" in missing_packages():
        return False
    if is_3d_waves and math.prod(system.grid) > _MOST_FOR_DIRECT_WAVES:
        return False
    # In 3D, minimum-degree orderings fill in far more than PARDISO's nested dissection.
    return not is_3d or name == "PARDISO"


def _likely_winner(system: Entry) -> str:
    if system.family.startswith(("Poisson", "log-normal", "jumps", "stretched", "porous", "periodic", "heat")):
        return "PyAMG Ruge–Stüben light"
    if len(system.grid) == 3:
        return "shifted Laplacian β=0.1" if system.is_open_waves else "PARDISO"
    return "SuperLU symmetric mode" if "convection" in system.family else "PARDISO minimum degree"


def peers_for(system: Entry, is_complex: bool) -> list[str]:
    """Return the installed peers that apply. The likely winner is first, so that the others can be cut short."""
    first = _likely_winner(system)
    names = [name for name in PEERS if _applies(name, system, is_complex)]
    return sorted(names, key=lambda name: (name != first, name.startswith("PyAMG") != first.startswith("PyAMG")))
