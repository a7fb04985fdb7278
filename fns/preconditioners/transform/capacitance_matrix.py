"""The capacitance matrix (Buzbee, Dorr, George and Golub, 1971), which turns a periodic solve into a Dirichlet one.

The grid sits in a periodic box, whose extra points must stay zero. Sources on those points cancel what the periodic
solve leaves there. Frequency zero, where the symbol may vanish, is an extra unknown of the same small system.
"""

import functools
import math
from collections.abc import Callable

import numpy as np
import scipy.linalg
import torch
from torch import Tensor

from fns import transforms
from fns.kernels.vectors import multiply
from fns.operators.operator import Operator
from fns.preconditioners.inverse import Approximation
from fns.runtime import pages
from fns.runtime.compiling import Array, as_3d, host, jit, runs_compiled, trailing
from fns.runtime.threads import with_torch_threads

_DenseSolve = Callable[[Tensor], Tensor]
_MOST_POINTS = 13_000
_TILE = 64


def periodic_box(A: Operator) -> tuple[int, ...]:
    return tuple(n if wraps else n + radius for n, radius, wraps in zip(A.grid, A.radii, A.periodic, strict=True))


def is_affordable(A: Operator) -> bool:
    """The dense factorisation is cubic in the boundary points, which rules out large 3D and very thin grids."""
    count = math.prod(periodic_box(A)) - A.unknowns
    return 0 < count <= min(max(1500, 4.5 * math.sqrt(A.unknowns)), _MOST_POINTS)


@jit
def _gather(out: Array, green: Array, rows: Array, columns: Array, sign: int) -> None:
    """Set out[i, j] = G[rowsᵢ − columns₀ⱼ] + sign · G[rowsᵢ − columns₁ⱼ]; a negative index wraps round by itself."""
    # In tiles, because one side of the box runs across the lines of G.
    for first in range(0, columns.shape[1], _TILE):
        for i in range(len(rows)):
            a, b, c = rows[i, 0], rows[i, 1], rows[i, 2]
            for j in range(first, min(first + _TILE, columns.shape[1])):
                out[i, j] = green[a - columns[0, j, 0], b - columns[0, j, 1], c - columns[0, j, 2]]
                if sign:
                    out[i, j] += sign * green[a - columns[1, j, 0], b - columns[1, j, 1], c - columns[1, j, 2]]


class _Capacitance:
    """Solves [[C, 1], [1ᵀ, corner]] for C[i, j] = G[xᵢ − xⱼ]."""

    def __init__(self, green: Tensor, points: Array, corner: Tensor) -> None:
        self._green, self._box, self._points, self._corner = green, np.array(green.shape[1:]), points, corner

    def _flat(self, points: Array) -> Array:
        return np.ravel_multi_index(tuple(np.moveaxis(points, -1, 0)), tuple(self._box), mode="wrap")

    def differentiable(self) -> _DenseSolve:
        index = torch.from_numpy(self._flat(self._points[:, None] - self._points))
        C = torch.nn.functional.pad(self._green.flatten(1)[:, index], (0, 1, 0, 1), value=1.0)
        C[:, -1, -1] = self._corner
        factors, pivots, _ = torch.linalg.lu_factor_ex(C)
        return lambda right: torch.linalg.lu_solve(factors, pivots, right.unsqueeze(2)).squeeze(2)

    def _factor(self, columns: Array, sign: int, border: float | None) -> Callable[[Array], Array]:
        """The rows are those of the points `columns[0]`."""
        green, size = host(self._green[0]), columns.shape[1] + (border is not None)
        C, columns = pages.empty((size, size), green.dtype), np.pad(columns, ((0, 0), (0, 0), (3 - green.ndim, 0)))
        _gather(C, green.reshape(as_3d(green.shape, 1)), columns[0], columns, sign)
        if border is not None:
            C[-1], C[:-1, -1], C[-1, -1] = border, 1, self._corner.item()
        # It is factored in place, through the transposed view. A singular C shows later, as a solve that fails.
        # SciPy's LU is not used, because in OpenBLAS 0.3.30 it can hang once the process has forked.
        factors, pivots = torch.from_numpy(C).T, torch.empty(size, dtype=torch.int32)
        outputs = factors, pivots, pivots.new_empty(())
        with_torch_threads(lambda: torch.linalg.lu_factor_ex(factors, out=outputs), size**2 // 4)
        pivot_rows = pivots.numpy() - 1
        # SciPy shifts the pivots in place during the call, so threads cannot share them.
        return lambda right: scipy.linalg.lu_solve((C.T, pivot_rows.copy()), right, trans=1, check_finite=False)

    def general(self) -> _DenseSolve:
        solve = self._factor(self._points[None], 0, 1)
        return lambda right: torch.from_numpy(solve(host(right).T).T)

    def point_symmetric(self, grid: tuple[int, ...]) -> _DenseSolve:
        """If G(x) = G(−x), even and odd sources decouple: two systems of half the size, a quarter of the work."""
        points = self._points
        mirror = np.searchsorted(self._flat(points), self._flat((np.array(grid) - 1 - points) % self._box))
        index = np.arange(len(points))
        even, odd = index[index <= mirror], index[index < mirror]
        halves = [
            (np.stack([points[half], points[mirror[half]]]), *how) for half, how in ((even, (1, 2)), (odd, (-1, None)))
        ]
        solve_even, solve_odd = (self._factor(*half) for half in halves)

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


def with_capacitance_matrix(A: Operator, theta: Tensor, zero_symbol: Tensor, point_symmetric: bool) -> Approximation:
    """Return H for the multiplier `theta` (batch, *frequencies of the box), given the symbol at frequency zero."""
    box, real = periodic_box(A), not A.dtype.is_complex
    theta = theta.clone()
    theta[trailing(*(0,) * A.dim)] = 0
    outside = np.ones(box, bool)
    outside[tuple(slice(n) for n in A.grid)] = False
    flat_index = np.flatnonzero(outside)
    boundary = torch.from_numpy(flat_index).to(theta.device)

    green = transforms.ifft(theta.to(A.dtype.to_complex(), copy=True), box, real)
    capacitance = _Capacitance(green, np.stack(np.unravel_index(flat_index, box), 1), -zero_symbol * math.prod(box))
    differentiable = functools.cache(capacitance.differentiable)
    if len(theta) > 1 or not runs_compiled(theta):
        solve = differentiable()
    else:
        solve = capacitance.point_symmetric(A.grid) if point_symmetric and len(boundary) > 64 else capacitance.general()

    def periodic_solve(sources: Tensor) -> Tensor:
        return transforms.ifft(multiply(transforms.fft(sources, A.dim), theta, overwrite=True), box, real)

    def apply(r: Tensor) -> Tensor:
        sources = transforms.pad_to(r, box)
        left_over = periodic_solve(sources).flatten(1)[:, boundary]
        right = -torch.cat([left_over, r.flatten(1).sum(1, keepdim=True)], 1)
        unknowns = (solve if runs_compiled(right) else differentiable())(right)
        sources = sources.flatten(1).index_copy(1, boundary, unknowns[:, :-1]).view_as(sources)
        return transforms.crop_to(periodic_solve(sources), A.grid) + unknowns[:, -1].view(-1, *(1,) * A.dim)

    return apply
