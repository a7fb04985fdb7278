"""Whether two operators have nearly the same sparsity pattern, judged from a sample of their rows."""

from dataclasses import dataclass

import numpy as np

from fns.operators.operator import AnyOperator, Operator
from fns.runtime.compiling import Array

_SAMPLED_ROWS = 128
# Entries that happen to cancel come and go, so this share of them in common is enough.
_LEAST_IN_COMMON = 0.75


@dataclass(frozen=True)
class Pattern:
    """A summary of a sparsity pattern.

    `layout` describes a stencil. For any other matrix, `places` holds row · unknowns + column of some entries.
    """

    layout: tuple[object, ...]
    places: Array

    @staticmethod
    def of(A: AnyOperator) -> "Pattern":
        if isinstance(A, Operator):
            return Pattern((A.grid, A.periodic, A.offsets), np.zeros(0, np.int64))
        rows, starts = np.arange(0, A.unknowns, A.unknowns // _SAMPLED_ROWS | 1), A.matrix.indptr
        lengths = starts[rows + 1] - starts[rows]
        entries = np.arange(lengths.sum()) + np.repeat(starts[rows + 1] - lengths.cumsum(), lengths)
        return Pattern(A.grid, np.repeat(rows, lengths) * A.unknowns + A.matrix.indices[entries])

    def resembles(self, other: "Pattern") -> bool:
        shared = len(np.intersect1d(self.places, other.places, assume_unique=True))
        return self.layout == other.layout and shared >= _LEAST_IN_COMMON * max(len(self.places), len(other.places))
