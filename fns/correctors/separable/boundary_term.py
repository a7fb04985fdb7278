"""The boundary term: a capacitance matrix that turns a periodic solve into a Dirichlet one.

The grid sits in a periodic box, whose extra points must stay zero. Sources on those points cancel what the periodic
solve leaves there. Frequency zero, where the symbol may vanish, is an extra unknown of the same small system.
"""

import math
from collections.abc import Callable

import numpy as np
import scipy.linalg
import torch
from torch import Tensor

from fns import transforms
from fns.correctors.base import Approximation
from fns.kernels.compiling import Array, host, jit, runs_compiled, trailing
from fns.kernels.threads import split, threaded_blas
from fns.kernels.vectors import multiply
from fns.operators.operator import Operator

_DenseSolve = Callable[[Tensor], Tensor]
_MOST_POINTS = 13_000


def periodic_box(A: Operator) -> tuple[int, ...]:
    return tuple(n if wraps else n + radius for n, radius, wraps in zip(A.grid, A.radii, A.periodic, strict=True))


def is_affordable(A: Operator) -> bool:
    """The dense factorisation is cubic in the boundary points, which rules out large 3D and very thin grids."""
    count = math.prod(periodic_box(A)) - A.points
    return 0 < count <= min(max(1500, 4.5 * math.sqrt(A.points)), _MOST_POINTS)


@jit
def _gather(start: int, stop: int, out: Array, tiled: Array, rows: Array, columns: Array, sign: float) -> None:
    for i in range(start, stop):
        for j in range(columns.shape[1]):
            out[i, j] = tiled[rows[i] - columns[0, j]]
            if sign != 0:
                out[i, j] += sign * tiled[rows[i] - columns[1, j]]


class _Capacitance:
    """Solves [[C, 1], [1ᵀ, corner]] for C[i, j] = G[xᵢ − xⱼ]."""

    def __init__(self, green: Tensor, points: Array, corner: Tensor) -> None:
        self._box = np.array(green.shape[1:])
        # Two periods of G along each axis turn the wrapped difference of two points into a plain one.
        repeats = (1, *(2,) * len(self._box))
        self._tiled = (
            torch.from_numpy(np.tile(host(green), repeats)) if runs_compiled(green) else green.tile(repeats)
        ).flatten(1)
        self._points, self._corner = points, corner

    def _flat(self, points: Array) -> Array:
        return np.ravel_multi_index(tuple(points.T), tuple(2 * self._box))

    def differentiable(self) -> _DenseSolve:
        index = self._flat(self._points + self._box)[:, None] - self._flat(self._points)
        C = torch.nn.functional.pad(self._tiled[:, torch.from_numpy(index)], (0, 1, 0, 1), value=1.0)
        C[:, -1, -1] = self._corner
        factors, pivots, _ = torch.linalg.lu_factor_ex(C)
        return lambda right: torch.linalg.lu_solve(factors, pivots, right.unsqueeze(2)).squeeze(2)

    def _factor(self, rows: Array, columns: Array, sign: float, border: Array | None) -> Callable[[Array], Array]:
        tiled = host(self._tiled[0])
        size = len(rows) + (border is not None)
        C = np.empty((size, size), tiled.dtype)
        split(_gather, len(rows), C.size, C, tiled, self._flat(rows + self._box), columns, sign)
        if border is not None:
            C[-1], C[:-1, -1], C[-1, -1] = border, 1, self._corner.item()
        with threaded_blas(C.size // 4):
            # LAPACK factors the transposed view in place. A singular C shows later, as a solve that fails.
            factors, pivots, _ = scipy.linalg.get_lapack_funcs("getrf", (C,))(C.T, overwrite_a=True)
        return lambda right: scipy.linalg.lu_solve((factors, pivots), right, trans=1, check_finite=False)

    def general(self) -> _DenseSolve:
        solve = self._factor(self._points, self._flat(self._points)[None], 0.0, np.ones(1))
        return lambda right: torch.from_numpy(solve(host(right).T).T)

    def point_symmetric(self, grid: tuple[int, ...]) -> _DenseSolve:
        """If G(x) = G(−x), even and odd sources decouple: two systems of half the size, a quarter of the work."""
        points = self._points
        mirror = np.searchsorted(self._flat(points), self._flat((np.array(grid) - 1 - points) % self._box))
        index = np.arange(len(points))
        even, odd = index[index <= mirror], index[index < mirror]
        solve_even, solve_odd = (
            self._factor(points[half], np.stack([self._flat(points[half]), self._flat(points[mirror[half]])]), *how)
            for half, how in ((even, (1.0, np.full(1, 2.0))), (odd, (-1.0, None)))
        )

        def solve(right: Tensor) -> Tensor:
            values = host(right).T
            symmetric = solve_even(np.concatenate([(values[even] + values[mirror[even]]) / 2, values[-1:]]))
            antisymmetric = solve_odd((values[odd] - values[mirror[odd]]) / 2)
            out = np.zeros_like(values)
            out[even] += symmetric[:-1]
            out[mirror[even]] += symmetric[:-1]
            out[odd] += antisymmetric
            out[mirror[odd]] -= antisymmetric
            out[-1] = symmetric[-1]
            return torch.from_numpy(out.T)

        return solve


def with_boundary_term(A: Operator, theta: Tensor, zero_symbol: Tensor, point_symmetric: bool) -> Approximation:
    """H for the multiplier `theta` (batch, *frequencies of the periodic box), given the symbol at frequency zero."""
    box, real = periodic_box(A), not A.dtype.is_complex
    theta = theta.clone()
    theta[trailing(*(0,) * A.dim)] = 0
    outside = np.ones(box, bool)
    outside[tuple(slice(n) for n in A.grid)] = False
    flat_index = np.flatnonzero(outside)
    boundary = torch.from_numpy(flat_index).to(theta.device)

    green = transforms.ifft(theta.to(A.dtype.to_complex(), copy=True), box, real)
    capacitance = _Capacitance(green, np.stack(np.unravel_index(flat_index, box), 1), -zero_symbol * math.prod(box))
    if len(theta) > 1 or not runs_compiled(theta):
        solve = capacitance.differentiable()
    else:
        solve = capacitance.point_symmetric(A.grid) if point_symmetric and len(boundary) > 64 else capacitance.general()

    def periodic_solve(sources: Tensor) -> Tensor:
        return transforms.ifft(multiply(transforms.fft(sources, A.dim), theta, overwrite=True), box, real)

    def apply(r: Tensor) -> Tensor:
        sources = transforms.pad_to(r, box)
        left_over = periodic_solve(sources).flatten(1)[:, boundary]
        unknowns = solve(-torch.cat([left_over, r.flatten(1).sum(1, keepdim=True)], 1))
        sources = sources.flatten(1).index_copy(1, boundary, unknowns[:, :-1]).view_as(sources)
        return transforms.crop_to(periodic_solve(sources), A.grid) + unknowns[:, -1].view(-1, *(1,) * A.dim)

    return apply
