"""The two classical methods for the Helmholtz equation: the shifted Laplacian, and the convergent Born series."""

import functools
from collections.abc import Callable, Iterator

import numpy as np
import scipy.fft
import scipy.sparse as sp
import scipy.sparse.linalg

from fns.errors import require
from fns.evaluation.measure import Problem
from fns.operators.operator import Operator, unit_offset
from fns.runtime.compiling import Array, along, host
from fns.structure.facts import Facts
from fns.structure.layout import as_operator

_JACOBI_WEIGHT = 0.7
# By dimension: the shift β, and the fewest points per wavelength of the last grid, which is factored. In 2D that is
# cheap, and a fine last grid with a small shift takes under half the time of the textbook's β = 0.5.
_SHIFT_AND_RESOLUTION = {1: (0.1, 4.0), 2: (0.1, 4.0), 3: (0.5, 2.2)}
_RADIUS = 0.95  # the potential's norm after scaling (Vettenburg and Vellekoop, 2022)
_STEP = 0.9  # their step length


def _waves(problem: Problem, name: str) -> tuple[Operator, Facts]:
    require(problem.grid is not None, f"{name} needs a grid")
    facts = Facts(A := as_operator(problem.A, problem.grid))
    require(facts.oscillatory, f"{name} is for the Helmholtz equation")
    return A, facts


def _interpolation(n: int) -> sp.csr_array:
    return sp.csr_array(sp.diags_array([0.5, 1, 0.5], offsets=[-1, 0, 1], shape=(n, n)))[:, 1::2]


def _cycle(M: sp.csr_array, grid: tuple[int, ...], points_per_wave: float) -> Callable[[Array], Array]:
    if points_per_wave < 2 * _SHIFT_AND_RESOLUTION[len(grid)][1] or min(grid) < 7:
        options = {"diag_pivot_thresh": 0.01, "options": {"SymmetricMode": True}}
        return scipy.sparse.linalg.splu(M.tocsc(), "MMD_AT_PLUS_A", **options).solve
    P = sp.csr_array(functools.reduce(sp.kron, map(_interpolation, grid)), dtype=M.dtype)
    R, weight = P.T.tocsr(), _JACOBI_WEIGHT / M.diagonal()
    below = _cycle(R @ M @ P, tuple(n // 2 for n in grid), points_per_wave / 2)

    def apply(r: Array) -> Array:
        e = weight * r
        e += P @ below(R @ (r - M @ e))
        return e + weight * (r - M @ e)

    return apply


def shifted_laplacian(problem: Problem, beta: float | None = None, dtype: type = complex) -> Callable[[Array], Array]:
    """Return one V(1,1) cycle in `dtype` for −Δ − κ²(1 + iβ), as by Erlangga, Oosterlee and Vuik (2006)."""
    A, facts = _waves(problem, "the shifted Laplacian")
    # The outermost rows' sums also hold the terms of the boundary.
    inside = host(A.row_sums[0])[(slice(1, -1),) * A.dim]
    squared = -np.pad(inside, 1, "edge").ravel()
    shift = 1j * np.copysign(beta or _SHIFT_AND_RESOLUTION[A.dim][0], squared.imag.sum()) * np.abs(squared.real)
    cycle = _cycle(sp.csr_array(problem.A - sp.diags_array(shift), dtype=dtype), A.grid, 2 * np.pi / facts.wavenumber)
    return lambda r: cycle(r.astype(dtype)) if A.dtype.is_complex else cycle(r.astype(dtype)).real


def born_series(problem: Problem) -> Iterator[Array]:
    """Yield the iterates of Osnabrugge, Leedumrongwatthanakun and Vellekoop (2016), with the best complex background.

    The sine transform inverts the background of the very stencil, so the series solves the same system as the others.
    """
    A, _ = _waves(problem, "the Born series")
    planes = dict(zip(A.offsets, host(A.per_point().coefficients[0]), strict=True))
    needs = "the Born series needs five or seven points with constant couplings, and no periodic side or PML"
    require(A.is_star and not any(A.periodic), needs)
    symbol = np.zeros(())
    for axis, n in enumerate(A.grid):
        couplings = np.array([planes[unit_offset(A.dim, axis, step)] for step in (-1, 1)])
        couplings = couplings[couplings != 0]
        require(np.allclose(couplings, couplings[0].real, rtol=1e-10, atol=0), needs)
        symbol = symbol + along(2 * couplings[0].real * np.cos(np.pi * np.arange(1, n + 1) / (n + 1)), axis, A.dim)
    diagonal = planes[(0,) * A.dim]
    middle = complex(*((part.min() + part.max()) / 2 for part in (diagonal.real, diagonal.imag)))
    radius = max(np.abs(diagonal - middle).max(), 1e-6 * abs(middle)) / _RADIUS
    scale = 1j * np.copysign(radius, middle.imag)
    B, green, b = (
        1 - (diagonal - middle) / scale,
        1 / ((symbol + middle) / scale + 1),
        problem.b.reshape(A.grid) / scale,
    )
    x = np.zeros_like(b)
    while True:
        x = x + _STEP * B * (scipy.fft.idstn(green * scipy.fft.dstn(B * x + b, 1), 1) - x)
        yield x.ravel() if A.dtype.is_complex else x.real.ravel()
