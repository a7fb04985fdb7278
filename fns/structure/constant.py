"""The constant function in a hierarchical or discontinuous basis, where it is one on some unknowns and else zero."""

from collections.abc import Iterator

import numpy as np

from fns.kernels import points
from fns.kernels.nested_rows import mark_nested
from fns.kernels.sparse import product
from fns.operators.sparse import SparseOperator
from fns.runtime.compiling import Array, host
from fns.runtime.threads import split

_CANCELLED = 0.02  # a row is at rest if its terms cancel to this share
_AT_REST = 0.7  # the share of the rows that must be at rest
_CORRECTING_STEPS = 2


def _guesses(A: SparseOperator) -> Iterator[Array]:
    """Yield the unknowns of the vertices; then the first of each element, if elements share no unknowns."""
    is_nested = np.empty(A.unknowns, bool)
    split(mark_nested, A.unknowns, 2 * A.entries, *A.parts[:2], is_nested)
    yield ~is_nested
    yield points.twins(A.parts)[1] == 0


def find_constant(A: SparseOperator) -> Array | None:
    """Return a mask of the unknowns on which the constant is one, if those are at most half."""
    rows, diagonal = A.matrix[:: A.unknowns // 1024 | 1], host(A.diagonal[0]).real
    for guess in _guesses(A):
        terms = abs(rows) @ guess
        if 0 < guess.mean() <= 0.5 and (np.abs(rows @ guess) < _CANCELLED * terms).mean() > _AT_REST:
            # The pattern misjudges vertices in corners, and taking those in lowers the energy by a whole diagonal.
            for _ in range(_CORRECTING_STEPS):
                guess = guess | (product(A.parts, guess.astype(A.matrix.dtype)).real < -0.5 * diagonal)
            return guess
    return None
