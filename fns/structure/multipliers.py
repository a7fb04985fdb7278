"""The multipliers of a saddle-point system: unknowns whose diagonal is zero, or negative for stabilisation."""

import numpy as np

from fns.kernels.sparse import from_parts
from fns.operators.sparse import SparseOperator
from fns.runtime.compiling import Array, host

_LEAST_SHARE = 0.02  # of the unknowns; fewer are constraint rows
_LARGEST_SHARE = 0.5  # each multiplier needs an unknown to constrain


def find_multipliers(A: SparseOperator) -> Array | None:
    """Mask the multipliers. Each is coupled both ways to other unknowns, and to its like only with a diagonal."""
    diagonal = host(A.diagonal[0])
    is_multiplier = diagonal <= 0
    if not _LEAST_SHARE <= is_multiplier.mean() < _LARGEST_SHARE:
        return None
    some = np.flatnonzero(is_multiplier)
    some = some[:: len(some) // 512 | 1]
    rows, back = A.matrix[some], from_parts(*A.parts[:2], A.mirrored_sizes)[some]
    among = is_multiplier[rows.indices] & (rows.data != 0)
    is_hollow = np.repeat(diagonal[some] == 0, np.diff(rows.indptr))
    across = ~is_multiplier[rows.indices] & (rows.data != 0)
    if (among & is_hollow).any() or not across.any() or (back.data[across] != 0).mean() < 0.8:
        return None
    return is_multiplier
