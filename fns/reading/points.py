"""Several unknowns per point, as in elasticity: which point and which component each unknown is."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from fns.kernels import points
from fns.kernels.compiling import Array
from fns.operators.operator import MOST_FIELDS
from fns.operators.sparse import SparseOperator


@dataclass(frozen=True)
class Points:
    point: Array
    component: Array

    @property
    def components(self) -> int:
        return int(self.component.max(initial=0)) + 1

    def table(self) -> Array:
        """(points, components): the unknown, or −1 where it was removed."""
        table = np.full((self.point.max(initial=0) + 1, self.components), -1)
        table[self.point, self.component] = np.arange(len(self.point))
        return table

    def among(self, unknowns: Array) -> "Points":
        return Points(np.unique(self.point[unknowns], return_inverse=True)[1], self.component[unknowns])


def _from_pattern(A: SparseOperator, first: Array, rank: Array) -> Points | None:
    """Assembly gives the unknowns of one point the same columns, in any numbering and whichever were removed."""
    sizes = np.bincount(first)[first]
    count = int(np.bincount(sizes).argmax())
    if not 2 <= count <= MOST_FIELDS:
        return None
    component, partial = rank % count, np.flatnonzero(sizes % count)
    # A rigid shift costs nothing, so the neighbours of an unknown's own component are those that cancel its diagonal.
    component[partial] = -1
    component[partial] = points.component_sums(A.parts, partial, component, count)[0].argmin(1)
    point = np.cumsum(rank == 0)[first] - 1
    clashes = np.flatnonzero(Points(point, component).table()[point, component] != np.arange(A.points))
    point[clashes] = point.max() + 1 + np.arange(len(clashes))
    return Points(point, component)


def _guesses(A: SparseOperator) -> Iterator[Points]:
    """Interleaved or stacked fields, unless the pattern contradicts them; then what the pattern says.

    Dropped zeros hide some twins, so the pattern alone would split points that a regular numbering keeps whole.
    """
    first, rank = points.twins(A.parts)
    for count in range(2, MOST_FIELDS + 1):
        if A.points % count == 0:
            interleaved, stacked = (np.divmod(np.arange(A.points), step) for step in (count, A.points // count))
            for guess in (Points(*interleaved), Points(*stacked[::-1])):
                if np.count_nonzero(guess.point[first] != guess.point) <= 4 * count:
                    yield guess
    if found := _from_pattern(A, first, rank):
        yield found


def find_points(A: SparseOperator) -> Points | None:
    """A grouping in which the components are coupled, and a constant in any one of them costs nothing."""
    rows = np.arange(0, A.points, A.points // 256 | 1)
    for guess in _guesses(A):
        sums, sizes = points.component_sums(A.parts, rows, guess.component, guess.components)
        own = sizes[np.arange(len(rows)), guess.component[rows]]
        coupled, at_rest = sizes.sum(1) > 1.02 * own, np.abs(sums).max(1) < 0.02 * own
        if (coupled & at_rest).mean() > 0.4:
            return guess
    return None
