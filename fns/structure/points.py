"""Several unknowns per point, as in elasticity: which point and which component each unknown is."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from fns.kernels import points
from fns.operators.operator import MOST_FIELDS
from fns.operators.sparse import SparseOperator
from fns.runtime.compiling import Array, host
from fns.runtime.threads import split

_LEAST_TWINNED = 0.1  # the share of the unknowns that must have the same columns as another
_MOST_UNSURE = 0.1  # with a larger share in broken groups, the numbering is trusted over the pattern
_INTERLEAVED = 0.8  # the share of the unknowns that follow the one before in a cycle of components
_ROUNDS = 2  # of correcting the components from their neighbours
_STRAY_TWINS = 1e-3
_PER_GAP = 0.22  # in diagonals: what a removed component counts against a reading
_NO_EVIDENCE = 0.5  # in diagonals: the misfit of any row beside a support


@dataclass(frozen=True)
class Points:
    point: Array
    component: Array

    @property
    def components(self) -> int:
        return int(self.component.max(initial=0)) + 1

    def table(self) -> Array:
        """Return (points, components): the unknown, or −1 where it was removed."""
        table = np.full((self.point.max(initial=0) + 1, self.components), -1)
        table[self.point, self.component] = np.arange(len(self.point))
        return table

    def among(self, unknowns: Array | slice) -> "Points":
        point = self.point[unknowns]
        return Points((np.cumsum(np.bincount(point) > 0) - 1)[point], self.component[unknowns])


def _sums(A: SparseOperator, rows: Array, component: Array, count: int) -> Array:
    """A rigid shift costs nothing, so the neighbours of an unknown's own component cancel its diagonal."""
    sums = np.zeros((len(rows), count + 1))
    split(points.sum_neighbours, len(rows), len(rows) * A.entries // A.unknowns, A.parts, rows, component, sums)
    return sums[:, 1:] / np.abs(host(A.diagonal[0])[rows, None])


def _from_interleaved(A: SparseOperator, component: Array, count: int) -> Points:
    """Find the points from a rough guess at interleaved components.

    The numbering tells the points, even if their columns differ.
    """
    for _ in range(_ROUNDS):
        misfits = np.abs(1 + _sums(A, np.arange(A.unknowns), component, count)).clip(max=_NO_EVIDENCE)
        component = points.likeliest_cycle(misfits, _PER_GAP)
    return Points(np.r_[0, np.cumsum(np.diff(component) <= 0)], component)


def _from_pattern(A: SparseOperator, first: Array, rank: Array) -> Points | None:
    """Assembly gives the unknowns of one point the same columns, in any numbering and whichever were removed."""
    sizes = np.bincount(first)[first]
    shares = np.bincount(sizes, minlength=MOST_FIELDS + 1)[2 : MOST_FIELDS + 1] / A.unknowns
    if shares.max() < _LEAST_TWINNED:
        return None
    count = 2 + int(np.flatnonzero(shares >= shares.max() / 2)[-1])
    component, unsure = rank % count, np.flatnonzero(sizes % count)
    component[unsure] = -1
    for _ in range(_ROUNDS):
        component[unsure] = _sums(A, unsure, component, count).argmin(1)
    if len(unsure) > _MOST_UNSURE * A.unknowns and np.mean(np.diff(component) % count == 1) > _INTERLEAVED:
        return _from_interleaved(A, component, count)
    point = np.cumsum(rank == 0)[first] - 1
    clashes = np.flatnonzero(Points(point, component).table()[point, component] != np.arange(A.unknowns))
    point[clashes] = point.max() + 1 + np.arange(len(clashes))
    return Points(point, component)


def _guesses(A: SparseOperator) -> Iterator[Points]:
    """Interleaved or stacked fields, unless the pattern contradicts them; then what the pattern says.

    Dropped zeros hide some twins, so the pattern alone would split points that a regular numbering keeps whole.
    """
    first, rank = points.twins(A.parts)
    sizes = np.bincount(first)[first]
    for count in range(2, MOST_FIELDS + 1):
        if A.unknowns % count == 0:
            interleaved, stacked = (np.divmod(np.arange(A.unknowns), step) for step in (count, A.unknowns // count))
            for guess in (Points(*interleaved), Points(*stacked[::-1])):
                # Larger groups are several points that belong to the same elements.
                split_twins = (guess.point[first] != guess.point) & (sizes <= count)
                if np.count_nonzero(split_twins) <= 4 * count + _STRAY_TWINS * A.unknowns:
                    yield guess
    if found := _from_pattern(A, first, rank):
        yield found


def _is_rigid(A: SparseOperator, guess: Points) -> bool:
    """Return whether the components are coupled, and a constant in any one of them costs nothing."""
    rows = np.arange(0, A.unknowns, A.unknowns // 256 | 1)
    sums, sizes = points.component_sums(A.parts, rows, guess.component, guess.components)
    same = sizes[np.arange(len(rows)), guess.component[rows]]
    coupled, at_rest = sizes.sum(1) > 1.02 * same, np.abs(sums).max(1) < 0.02 * same
    return bool((coupled & at_rest).mean() > 0.4)


def find_points(A: SparseOperator) -> Points | None:
    if found := next((guess for guess in _guesses(A) if _is_rigid(A, guess)), None):
        return found
    # With zeros dropped and unknowns removed, only long stretches of the numbering are regular.
    for count in (2, 3):
        if _is_rigid(A, guess := Points(*np.divmod(np.arange(A.unknowns), count))):
            return _from_interleaved(A, guess.component, count)
    return None
