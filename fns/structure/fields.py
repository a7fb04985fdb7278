"""The fields of a coupled system: large groups of unknowns, each of which may have a unit of its own."""

from dataclasses import dataclass

import numpy as np

from fns.kernels.couplings import coupled_groups, join_loose
from fns.kernels.profile import COUPLED_BACK, HEAVY
from fns.kernels.sparse import Matrix, from_parts
from fns.operators.operator import MOST_FIELDS, Operator
from fns.operators.sparse import SparseOperator
from fns.runtime.compiling import Array, host
from fns.structure.rows import PreparedRows

_LEAST_SHARE = 0.02
# An axis longer than this is spatial. A shorter one may index the components of a coupled system.
_LONGEST_LIST = 16


@dataclass(frozen=True)
class Fields:
    """The fields of a system. `labels` numbers them from 1, and 0 is for the few unknowns that belong to none."""

    labels: Array

    def norms(self, values: Array) -> Array:
        sizes = np.abs(values)
        largest = sizes.max() or 1.0
        return largest * np.sqrt(np.bincount(self.labels, np.square(sizes / largest)))

    def couplings(self, A: Matrix) -> Matrix:
        """Return the sizes of the entries through which one field drives another."""
        crosses = np.repeat(self.labels, np.diff(A.indptr)) != self.labels[A.indices]
        sizes = from_parts(A.indptr.copy(), A.indices.copy(), np.abs(A.data) * crosses)
        sizes.eliminate_zeros()
        return sizes


def _is_one_field(rows: PreparedRows) -> bool:
    """Recognise a connected grid with one unknown per point, which needs no look at the entries."""
    A = rows.inner
    # On another device, a look at the entries would mean copying them.
    longest = _LONGEST_LIST if A.device.type == "cpu" else MOST_FIELDS
    if not isinstance(A, Operator) or A.dim < 2 or min(A.grid) <= longest:
        return False
    if rows.kinds is None or rows.isolated_points:
        return True
    return int(np.count_nonzero(rows.kinds & (COUPLED_BACK | HEAVY))) >= A.unknowns - 1


def _in_large_groups(first: Array) -> Array:
    return np.bincount(first)[first] >= _LEAST_SHARE * len(first)


def _labels(A: SparseOperator) -> Array | None:
    diagonal = np.abs(host(A.diagonal[0]))
    first = coupled_groups(A.parts, A.mirrored_sizes, diagonal)
    if not first.any() or np.bincount(first).max() > (1 - _LEAST_SHARE) * A.unknowns:
        return None
    if not (placed := _in_large_groups(first)).all():
        join_loose(A.parts, diagonal, first, ~placed)
        placed = _in_large_groups(first)
    labels = np.cumsum(placed & (first == np.arange(A.unknowns)))[first] * placed
    # Unknowns that are coupled to no neighbour, such as an immobile species, count as one more field.
    if (~placed).mean() >= _LEAST_SHARE:
        lengths = np.add.reduceat(A.matrix.data != 0, A.matrix.indptr[:-1], dtype=int)
        is_fixed = (lengths == 1) & (diagonal != 0)
        if (rest := ~placed & ~is_fixed).mean() >= _LEAST_SHARE:
            labels[rest] = labels.max() + 1
    return labels if labels.max() > 1 else None


def find_fields(rows: PreparedRows) -> Fields | None:
    """Return None if A has only one."""
    if _is_one_field(rows):
        return None
    labels = _labels(rows.A.sparse)
    return None if labels is None else Fields(labels)
