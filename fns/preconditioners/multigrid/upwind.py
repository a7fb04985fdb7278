"""Upwind multigrid for five- and seven-point convection: cell-centred, with Gauss–Seidel from all corners.

Whichever way the flow turns, one of the sweeps follows it.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import scipy.sparse

from fns.concurrency import cached_property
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
# In cells: what Python spends on a level, however small.
_WORK_OF_A_VISIT = 4000
_WORK_PER_CELL = 2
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
    """Each thread takes the slab between two of the `edges`, which are even."""

    weights: downwind.Weights
    diagonal: Array
    edges: list[int]

    @staticmethod
    def of(ties: _Ties, diagonal: Array) -> "_Grid":
        sides, layers = _sides(diagonal.shape), len(diagonal)

        def divided(side: int) -> Array:
            return np.divide(ties[side], diagonal, out=pages.empty(diagonal.shape, diagonal.dtype))

        used = dict(zip(sides, for_each(divided, sides, diagonal.size), strict=True))
        slabs = max(min(workers(_WORK_PER_CELL * diagonal.size), layers // _THINNEST), 1)
        edges = [*(layers * slab // slabs // 2 * 2 for slab in range(slabs)), layers]
        return _Grid(downwind.Weights(*(used.get(side, used[0]) for side in range(6))), diagonal, edges)

    @property
    def work(self) -> int:
        return self.diagonal.size

    @cached_property
    def _coarse_shape(self) -> list[int]:
        return [(n + 1) // 2 for n in self.diagonal.shape]

    def _in_slabs(self, job: Callable[[int, int], object]) -> None:
        for_each(lambda ends: job(*ends), list(pairwise(self.edges)), _WORK_PER_CELL * self.work)

    def _sweep(self, x: Array, b: Array, signs: tuple[int, ...], is_first: bool = False) -> None:
        """Each slab sees the others as they were. Before the first sweep, x counts as zero."""
        if len(self.edges) == 2:  # round a periodic axis, a single slab sees its own new values
            beside = dict.fromkeys(self.edges, (x[-1], x[0]))
        elif is_first:
            beside = dict.fromkeys(self.edges, (np.zeros(x.shape[1:], x.dtype),) * 2)
        else:
            beside = {edge: (x[edge - 1].copy(), x[edge % len(x)].copy()) for edge in self.edges}

        def sweep(low: int, high: int) -> None:
            if is_first:
                x[low:high] = 0
            slab = downwind.Slab(low, high, beside[low][0], beside[high][1])
            downwind.sweep(x, b, self.weights, self.diagonal, signs, slab)

        self._in_slabs(sweep)

    def down(self, b: Array) -> tuple[Array, Array]:
        b, (x, image) = b.reshape(self.diagonal.shape), pages.empty((2, *self.diagonal.shape), self.diagonal.dtype)
        for signs in _DOWN:
            self._sweep(x, b, signs, is_first=signs is _DOWN[0])
        coarse = pages.empty(self._coarse_shape, x.dtype)

        def restrict(low: int, high: int) -> None:
            downwind.product(low, high, image, x, self.weights, self.diagonal)
            downwind.restrict(low // 2, (high + 1) // 2, coarse, b, image)

        self._in_slabs(restrict)
        return x.ravel(), coarse.ravel()

    def up(self, b: Array, x: Array, e: Array | None, with_product: bool) -> tuple[Array, Array | None]:
        assert e is not None
        b, x = b.reshape(self.diagonal.shape), x.reshape(self.diagonal.shape)
        coarse, gain = e.reshape(self._coarse_shape), x.dtype.type(_OVERCORRECTION)
        split(downwind.prolong, len(x), x.size // 2, x, coarse, gain)
        for signs in _UP:
            self._sweep(x, b, signs)
        if not with_product:
            return x.ravel(), None
        image = pages.empty(x.shape, x.dtype)
        split(downwind.product, len(x), x.size, image, x, self.weights, self.diagonal)
        return x.ravel(), image.ravel()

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
    diagonal = pages.empty(surplus.shape, surplus.dtype)

    def add_up(start: int, stop: int) -> None:
        own = diagonal[start:stop]
        own[:] = surplus[start:stop]
        for side in _sides(surplus.shape):
            own += ties[side][start:stop]
        own[~(own > 0)] = 1

    split(add_up, len(diagonal), 2 * diagonal.size)
    return diagonal


def _matrix(ties: _Ties, surplus: Array) -> scipy.sparse.csr_array:
    entries = {unit_offset(3, side // 2, side % 2 * 2 - 1): -ties[side] for side in _sides(surplus.shape)}
    entries[0, 0, 0] = _diagonal([tie.astype(float) for tie in ties], surplus.astype(float))
    return Operator.from_entries(entries, surplus.shape, (True, surplus.shape[1] > 1, True)).tocsr()


def _upwinded_ties(A: Operator, dtype: type) -> tuple[_Ties, Array, Array]:
    """The ties with the least added diffusion that leaves none negative, the row sums, and the coupled cells."""
    shape = A.grid if A.dim == 3 else (A.grid[0], 1, A.grid[1])
    planes = host(A.per_point().coefficients[0]).reshape(-1, *shape)
    sides, steps = _sides(shape), [unit_offset(A.dim, axis, step) for axis in range(A.dim) for step in (-1, 1)]
    ties = [pages.empty(shape, dtype) if side in sides else np.zeros(0) for side in range(6)]
    surplus, coupled = pages.empty(shape, dtype), pages.empty(shape, bool)

    def read(start: int, stop: int) -> list[float]:
        own = planes[:, start:stop]
        surplus[start:stop] = total = own.sum(0, out=pages.empty(own.shape[1:], own.dtype))
        np.not_equal(total, own[A.centre], out=coupled[start:stop])
        pairs = zip(sides, map(A.offsets.index, steps), strict=True)
        return [np.negative(own[plane], out=ties[side][start:stop], casting="same_kind").min() for side, plane in pairs]

    least = np.min(split(read, shape[0], planes.size), 0).reshape(-1, 2).min(1)
    for side in np.array(sides[::2])[least < 0].tolist():
        added = -np.minimum(ties[side], _mirrored(ties, side)).clip(max=0)
        ties[side], ties[side + 1] = ties[side] + added, ties[side + 1] + np.roll(added, -1, side // 2)
    return ties, surplus, coupled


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
        accelerated = worth_two_visits([level.work for level in levels], _WORK_OF_A_VISIT)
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
