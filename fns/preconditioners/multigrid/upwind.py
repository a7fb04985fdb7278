"""Upwind multigrid for five- and seven-point convection: cell-centred, with Gauss–Seidel from all corners.

Whichever way the flow turns, one of the sweeps follows it.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import scipy.sparse

from fns.errors import Unsuitable
from fns.operators.operator import Operator, opposite, unit_offset
from fns.operators.upwinding import upwinded
from fns.preconditioners.direct.banded import ReorderedBand
from fns.preconditioners.linear_system import LinearSystem
from fns.preconditioners.method import Iteration, Method
from fns.preconditioners.multigrid.cell_centred import cycle_precision, is_five_point
from fns.preconditioners.multigrid.cycle import KCycle, worth_two_visits
from fns.preconditioners.multigrid.kernels import downwind
from fns.preconditioners.work import Effort, Work
from fns.runtime import pages
from fns.runtime.compiling import NUMPY_TYPES, Array, host
from fns.runtime.concurrency import cached_property
from fns.runtime.threads import for_each, split, workers

_DOWN = ((1, 1, 1), (1, -1, -1))
_UP = tuple(opposite(signs) for signs in reversed(_DOWN))
_SMALLEST = 1100  # merging ends at this many cells
# Upwinding diffuses more on a coarser grid, so its correction comes out too small.
_OVERCORRECTION = 1.1
_WORK_OF_A_VISIT = 4000  # in cells: what Python spends on a level, however small
_WORK_PER_CELL = 2
_THINNEST = 8  # the fewest layers of a thread's slab
_LEAST_DOMINANCE = 0.05  # Gauss–Seidel diverges on a row whose diagonal has a smaller share
_PASSES = 8  # the set-up, and also a K-cycle, stream A about this many times
# Minus the couplings to the cells before and after, for each of three axes.
_Couplings = list[Array]


def _mirrored(couplings: _Couplings, side: int) -> Array:
    """Return for each cell the coupling back from its neighbour on that side."""
    return np.roll(couplings[side ^ 1], -1 if side % 2 else 1, side // 2)


def _sides(shape: tuple[int, ...]) -> list[int]:
    return [side for side in range(6) if side // 2 != 1 or shape[1] > 1]


@dataclass(frozen=True)
class _Grid:
    """One grid of the cycle. Each thread takes the slab between two of the `edges`, which are even."""

    weights: downwind.Weights
    diagonal: Array
    edges: list[int]

    @staticmethod
    def of(couplings: _Couplings, diagonal: Array) -> "_Grid":
        sides, layers = _sides(diagonal.shape), len(diagonal)

        def divided(side: int) -> Array:
            return np.divide(couplings[side], diagonal, out=pages.empty(diagonal.shape, diagonal.dtype))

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
        couplings = [weights * self.diagonal for weights in self.weights]
        return _Grid.of([_mirrored(couplings, side) for side in range(6)], self.diagonal)


def _pair_sums(values: Array, axis: int) -> Array:
    lines = np.moveaxis(values, axis, 0)
    total = lines[::2].copy(order="K")
    total[: len(lines) // 2] += lines[1::2]
    return np.moveaxis(total, 0, axis)


def _halved(couplings: _Couplings, row_sums: Array, axis: int) -> tuple[_Couplings, Array]:
    """Flows across a face add up. What both directions share is diffusion, which now spans twice the distance."""
    n = row_sums.shape[axis]
    before = couplings[2 * axis].take(np.arange(0, n, 2), axis)
    after = couplings[2 * axis + 1].take(np.arange(1, n + 1, 2).clip(max=n - 1), axis)
    shared = np.minimum(after, np.roll(before, -1, axis)) / 2
    lengthwise = {2 * axis: before - np.roll(shared, 1, axis), 2 * axis + 1: after - shared}
    row_sums = _pair_sums(row_sums, axis)
    others = [side for side in _sides(row_sums.shape) if side not in lengthwise]
    across = dict(
        zip(others, for_each(lambda side: _pair_sums(couplings[side], axis), others, row_sums.size), strict=True)
    )
    return [(lengthwise | across).get(side, np.zeros(0)) for side in range(6)], row_sums


def _diagonal(couplings: _Couplings, row_sums: Array) -> Array:
    diagonal = pages.empty(row_sums.shape, row_sums.dtype)

    def add_up(start: int, stop: int) -> None:
        slab = diagonal[start:stop]
        slab[:] = row_sums[start:stop]
        for side in _sides(row_sums.shape):
            slab += couplings[side][start:stop]
        slab[~(slab > 0)] = 1

    split(add_up, len(diagonal), 2 * diagonal.size)
    return diagonal


def _matrix(couplings: _Couplings, row_sums: Array) -> scipy.sparse.csr_array:
    entries = {unit_offset(3, side // 2, side % 2 * 2 - 1): -couplings[side] for side in _sides(row_sums.shape)}
    entries[0, 0, 0] = _diagonal([coupling.astype(float) for coupling in couplings], row_sums.astype(float))
    return Operator.from_entries(entries, row_sums.shape, (True, row_sums.shape[1] > 1, True)).tocsr()


def _upwinded_couplings(A: Operator, dtype: type, is_upwinded: bool = False) -> tuple[_Couplings, Array, Array]:
    """Return the couplings of A after upwinding, its row sums, and which cells are coupled to any other."""
    shape = A.grid if A.dim == 3 else (A.grid[0], 1, A.grid[1])
    planes = host(A.per_point().coefficients[0]).reshape(-1, *shape)
    sides, steps = _sides(shape), [unit_offset(A.dim, axis, step) for axis in range(A.dim) for step in (-1, 1)]
    couplings = [pages.empty(shape, dtype) if side in sides else np.zeros(0) for side in range(6)]
    row_sums, coupled = pages.empty(shape, dtype), pages.empty(shape, bool)

    def read(start: int, stop: int) -> list[float]:
        slab = planes[:, start:stop]
        row_sums[start:stop] = total = slab.sum(0, out=pages.empty(slab.shape[1:], slab.dtype))
        np.not_equal(total, slab[A.centre], out=coupled[start:stop])
        pairs = zip(sides, map(A.offsets.index, steps), strict=True)
        return [
            np.negative(slab[plane], out=couplings[side][start:stop], casting="same_kind").min()
            for side, plane in pairs
        ]

    if np.min(split(read, shape[0], planes.size)) < 0 and not is_upwinded:
        return _upwinded_couplings(upwinded(A.per_point()), dtype, is_upwinded=True)
    return couplings, row_sums, coupled


def _is_even(couplings: _Couplings, coupled: Array) -> bool:
    """Return whether diffusion is about as strong along every axis, or matters little beside the flow."""
    places = np.ix_(*(np.unique(np.linspace(1, n - 2, 12).astype(int).clip(0, n - 1)) for n in coupled.shape))
    pairs = np.array([[couplings[side][places], couplings[side + 1][places]] for side in _sides(coupled.shape)[::2]])
    diffusion, flow = pairs.min(1), np.ptp(pairs, axis=1).sum(0)
    return bool((diffusion.max(0) > 6 * diffusion.min(0) + flow)[coupled[places]].sum() <= 0.15 * flow.size)


class UpwindCycle(KCycle):
    """The cycle for convection. It raises `Unsuitable` for anisotropic diffusion, as it merges along all axes."""

    def __init__(self, A: Operator, dtype: type, singular: bool, linear: bool) -> None:
        couplings, row_sums, coupled = _upwinded_couplings(A, dtype)
        if not _is_even(couplings, coupled):
            raise Unsuitable("its diffusion is anisotropic")
        levels: list[_Grid] = []
        while not levels or (row_sums.size > _SMALLEST and min(n for n in row_sums.shape if n > 1) > 4):
            levels.append(_Grid.of(couplings, _diagonal(couplings, row_sums)))
            # A cell that is coupled to nothing is solved by each sweep, and must not ground the merged cell.
            row_sums = row_sums * coupled if len(levels) == 1 else row_sums
            for axis in np.flatnonzero(np.array(row_sums.shape) > 1).tolist():
                couplings, row_sums = _halved(couplings, row_sums, axis)
        if row_sums.size > 8 * _SMALLEST:
            raise Unsuitable("its grid is too thin")
        coarsest = ReorderedBand(_matrix(couplings, row_sums), None, 1e-6 if singular else 1e-13)
        accelerated = worth_two_visits([level.work for level in levels], _WORK_OF_A_VISIT)
        super().__init__(levels, coarsest, accelerated, hermitian=False, linear=linear, dtype=dtype)
        self.description = f"upwind multigrid on {len(levels) + 1} grids, Gauss–Seidel from all corners"


class UpwindMultigrid(Method):
    name = "upwind_multigrid"
    symmetric = needs_grid = True

    def unmet_need(self, system: LinearSystem) -> str | None:
        facts, A = system.facts, system.stencil
        if not is_five_point(A) or min(A.grid) <= _THINNEST or facts.symmetric:
            return "it needs a real unsymmetric five- or seven-point stencil, and over 8 points per axis"
        if facts.oscillatory or not facts.positive_diagonal or facts.dominance < _LEAST_DOMINANCE:
            return "the diagonal is too small for Gauss–Seidel"
        return "its coarse grids cannot follow large jumps" if facts.has_jumps else None

    def effort(self, system: LinearSystem) -> Effort:
        passes = Work(streamed=_PASSES * system.entries)
        return Effort(passes, passes)

    def iteration(self, system: LinearSystem) -> Iteration:
        return Iteration(precision=cycle_precision(system))

    def setup(self, system: LinearSystem) -> UpwindCycle:
        return UpwindCycle(system.stencil, NUMPY_TYPES[cycle_precision(system)], system.singular, system.linear)
