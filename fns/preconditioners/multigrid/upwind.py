"""Upwind multigrid for five- and seven-point convection: cell-centred, with Gauss–Seidel from all corners.

Whichever way the flow turns, one of the sweeps follows it.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import scipy.sparse

from fns.errors import Unsuitable
from fns.kernels import pages
from fns.kernels.compiling import NUMPY_TYPES, Array, host
from fns.kernels.threads import for_each, split, workers
from fns.operators.operator import Operator, opposite, unit_offset
from fns.preconditioners.base import Estimate, Preconditioner, Tier
from fns.preconditioners.direct.banded import ReorderedBand
from fns.preconditioners.linear_system import NO_GRID, NOT_ON_THE_CPU, LinearSystem
from fns.preconditioners.multigrid.cell_centred import cycle_precision, is_five_point
from fns.preconditioners.multigrid.cycle import KCycle, worth_two_visits
from fns.preconditioners.multigrid.kernels import downwind

_DOWN = ((1, 1, 1), (1, -1, -1))
_UP = tuple(opposite(signs) for signs in reversed(_DOWN))
_SMALLEST = 1100
# Upwinding diffuses more on a coarser grid, so its correction comes out too small.
_OVERCORRECTION = 1.1
_THINNEST, _LEAST_DOMINANCE = 8, 0.05
_SETUP_PER_UNKNOWN, _ITERATION_PER_UNKNOWN = 40, 15
# Iterations: at best, by the share of positive entries beside the diagonal, and if there are any.
_FEWEST, _PER_POSITIVE_SHARE, _CENTRAL_DIFFERENCES = 15, 100, 60
# Minus the couplings to the cells before and after, for each of three axes.
_Ties = list[Array]


def _mirrored(ties: _Ties, side: int) -> Array:
    """For each cell, the coupling back from its neighbour on that side."""
    return np.roll(ties[side ^ 1], -1 if side % 2 else 1, side // 2)


def _sides(shape: tuple[int, ...]) -> list[int]:
    return [side for side in range(6) if side // 2 != 1 or shape[1] > 1]


@dataclass(frozen=True)
class _Grid:
    weights: downwind.Weights
    diagonal: Array
    slabs: int

    @staticmethod
    def of(ties: _Ties, diagonal: Array) -> "_Grid":
        sides = _sides(diagonal.shape)
        used = dict(zip(sides, for_each(lambda side: ties[side] / diagonal, sides, diagonal.size), strict=True))
        weights = downwind.Weights(*(np.ascontiguousarray(used.get(side, used[0])) for side in range(6)))
        return _Grid(weights, diagonal, max(min(workers(diagonal.size), len(diagonal) // _THINNEST), 1))

    @property
    def work(self) -> int:
        return self.diagonal.size

    @property
    def _coarse_shape(self) -> list[int]:
        return [(n + 1) // 2 for n in self.diagonal.shape]

    def _product(self, x: Array) -> Array:
        out = pages.empty(x.shape, x.dtype)
        split(downwind.product, len(x), x.size // 2, out, x, self.weights, self.diagonal)
        return out

    def _sweep(self, x: Array, b: Array, signs: tuple[int, ...]) -> None:
        """Each thread takes a slab, and sees the others as they were."""
        edges, keep = (
            np.linspace(0, len(x), self.slabs + 1).astype(int).tolist(),
            np.copy if self.slabs > 1 else np.asarray,
        )
        slabs = [downwind.Slab(low, high, keep(x[low - 1]), keep(x[high % len(x)])) for low, high in pairwise(edges)]
        for_each(lambda slab: downwind.sweep(x, b, self.weights, self.diagonal, signs, slab), slabs, x.size)

    def down(self, b: Array) -> tuple[Array, Array]:
        b, x = b.reshape(self.diagonal.shape), pages.zeros(self.diagonal.shape, self.diagonal.dtype)
        for signs in _DOWN:
            self._sweep(x, b, signs)
        coarse = pages.zeros(self._coarse_shape, x.dtype)
        split(downwind.restrict, len(coarse), x.size // 4, coarse, b, self._product(x))
        return x.ravel(), coarse.ravel()

    def up(self, b: Array, x: Array, e: Array | None, with_product: bool) -> tuple[Array, Array | None]:
        assert e is not None
        b, x = b.reshape(self.diagonal.shape), x.reshape(self.diagonal.shape)
        split(downwind.prolong, len(x), x.size // 4, x, (e * e.dtype.type(_OVERCORRECTION)).reshape(self._coarse_shape))
        for signs in _UP:
            self._sweep(x, b, signs)
        return x.ravel(), self._product(x).ravel() if with_product else None

    def adjoint(self) -> "_Grid":
        ties = [weights * self.diagonal for weights in self.weights]
        return _Grid.of([_mirrored(ties, side) for side in range(6)], self.diagonal)


def _pair_sums(values: Array, axis: int) -> Array:
    lines = np.moveaxis(values, axis, 0)
    total = lines[::2].copy(order="K")
    total[: len(lines) // 2] += lines[1::2]
    return np.moveaxis(total, 0, axis)


def _halved(ties: _Ties, surplus: Array, axis: int) -> tuple[_Ties, Array]:
    """Flows across a face add up. What both directions share is diffusion, which now spans twice the distance."""
    n = surplus.shape[axis]
    before = ties[2 * axis].take(np.arange(0, n, 2), axis)
    after = ties[2 * axis + 1].take(np.arange(1, n + 1, 2).clip(max=n - 1), axis)
    shared = np.minimum(after, np.roll(before, -1, axis)) / 2
    own = {2 * axis: before - np.roll(shared, 1, axis), 2 * axis + 1: after - shared}
    surplus = _pair_sums(surplus, axis)
    others = [side for side in _sides(surplus.shape) if side not in own]
    across = dict(zip(others, for_each(lambda side: _pair_sums(ties[side], axis), others, surplus.size), strict=True))
    return [(own | across).get(side, np.zeros(0)) for side in range(6)], surplus


def _diagonal(ties: _Ties, surplus: Array) -> Array:
    diagonal = sum((ties[side] for side in _sides(surplus.shape)), surplus)
    return np.ascontiguousarray(np.where(diagonal > 0, diagonal, 1))


def _matrix(ties: _Ties, surplus: Array) -> scipy.sparse.csr_array:
    entries = {unit_offset(3, side // 2, side % 2 * 2 - 1): -ties[side] for side in _sides(surplus.shape)}
    entries[0, 0, 0] = _diagonal([tie.astype(float) for tie in ties], surplus.astype(float))
    return Operator.from_entries(entries, surplus.shape, (True, surplus.shape[1] > 1, True)).tocsr()


def _upwinded_ties(A: Operator, dtype: type) -> tuple[_Ties, Array, Array]:
    """The ties with the least added diffusion that leaves none negative, the row sums, and the coupled cells."""
    shape = A.grid if A.dim == 3 else (A.grid[0], 1, A.grid[1])
    planes = host(A.per_point().coefficients[0]).reshape(-1, *shape)
    ties = [np.zeros(0)] * 6
    for side, (axis, step) in zip(_sides(shape), ((a, s) for a in range(A.dim) for s in (-1, 1)), strict=True):
        ties[side] = np.negative(planes[A.offsets.index(unit_offset(A.dim, axis, step))], dtype=dtype)
    for side in _sides(shape)[::2]:
        if min(ties[side].min(), ties[side + 1].min()) < 0:
            added = -np.minimum(ties[side], _mirrored(ties, side)).clip(max=0)
            ties[side], ties[side + 1] = ties[side] + added, ties[side + 1] + np.roll(added, -1, side // 2)
    surplus = planes.sum(0)
    return ties, surplus.astype(dtype), surplus != planes[A.centre]


def _is_even(ties: _Ties, coupled: Array) -> bool:
    """Whether diffusion is about as strong along every axis, or matters little beside the flow."""
    places = np.ix_(*(np.unique(np.linspace(1, n - 2, 12).astype(int).clip(0, n - 1)) for n in coupled.shape))
    pairs = np.array([[ties[side][places], ties[side + 1][places]] for side in _sides(coupled.shape)[::2]])
    diffusion, flow = pairs.min(1), np.ptp(pairs, axis=1).sum(0)
    return bool((diffusion.max(0) > 6 * diffusion.min(0) + flow)[coupled[places]].sum() <= 0.15 * flow.size)


class UpwindCycle(KCycle):
    """It raises `Unsuitable` if the diffusion is anisotropic, which merging along all axes cannot serve."""

    def __init__(self, A: Operator, dtype: type, singular: bool, linear: bool) -> None:
        ties, surplus, coupled = _upwinded_ties(A, dtype)
        if not _is_even(ties, coupled):
            raise Unsuitable("its diffusion is anisotropic")
        levels: list[_Grid] = []
        while not levels or (surplus.size > _SMALLEST and min(n for n in surplus.shape if n > 1) > 4):
            levels.append(_Grid.of(ties, _diagonal(ties, surplus)))
            # A cell that is coupled to nothing is solved by each sweep, and is no leak of the merged cell.
            surplus = surplus * coupled if len(levels) == 1 else surplus
            for axis in np.flatnonzero(np.array(surplus.shape) > 1).tolist():
                ties, surplus = _halved(ties, surplus, axis)
        if surplus.size > 8 * _SMALLEST:
            raise Unsuitable("its grid is too thin")
        coarsest = ReorderedBand(_matrix(ties, surplus), None, 1e-6 if singular else 1e-13)
        accelerated = worth_two_visits([level.work for level in levels])
        super().__init__(levels, coarsest, accelerated, hermitian=False, linear=linear, dtype=dtype)
        self.description = f"upwind multigrid on {len(levels) + 1} grids, Gauss–Seidel from all corners"


class UpwindMultigrid(Preconditioner):
    name = "upwind_multigrid"
    tier, symmetric = Tier.UNLEARNED, True

    def estimate(self, system: LinearSystem) -> Estimate | str:
        facts, A = system.facts, system.facts.stencil
        if A is None or not system.on_host:
            return NO_GRID if A is None else NOT_ON_THE_CPU
        if not is_five_point(A) or min(A.grid) <= _THINNEST or facts.symmetric:
            return "it needs a real unsymmetric five- or seven-point stencil, and over 8 points per axis"
        if facts.oscillatory or not facts.positive_diagonal or facts.dominance < _LEAST_DOMINANCE:
            return "the diagonal is too small for Gauss–Seidel"
        if facts.has_jumps:
            return "its coarse grids cannot follow large jumps"
        iterations = _FEWEST + _PER_POSITIVE_SHARE * facts.positive_share
        iterations += 0 if facts.is_m_matrix else _CENTRAL_DIFFERENCES
        cost = system.cost(_SETUP_PER_UNKNOWN, _ITERATION_PER_UNKNOWN, iterations)
        return Estimate(cost, precision=cycle_precision(system))

    def setup(self, system: LinearSystem) -> UpwindCycle:
        assert system.facts.stencil is not None
        return UpwindCycle(system.facts.stencil, NUMPY_TYPES[cycle_precision(system)], system.singular, system.linear)
