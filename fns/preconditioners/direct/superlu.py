"""SciPy's SuperLU: its limits, and the ordering and mode that are safe for a matrix."""

from typing import Any

import numpy as np
import scipy.sparse.linalg

from fns.errors import Unsuitable
from fns.kernels.sparse import Matrix
from fns.preconditioners.direct.nested_dissection import dissection_order
from fns.runtime.compiling import SMALL, Array
from fns.structure.facts import Facts

_LARGEST_INT = 2**31 - 1
_PANEL = 20
# SuperLU first asks for this many entries in each factor per entry of A, and counts them in 32 bits.
_FIRST_FILL = 30


class Singular(Exception):
    """SuperLU met a pivot of exactly zero."""


def panel_size(unknowns: int, itemsize: int) -> int:
    """Return the widest panel whose work arrays SuperLU can count in 32-bit bytes; below one if there is none."""
    per_unknown = _LARGEST_INT // (unknowns + 10_000)
    return min(_PANEL, per_unknown // itemsize - 1, (per_unknown // 4 - 8) // 2)


def beyond_superlu(unknowns: int, entries: int, itemsize: int) -> str | None:
    if panel_size(unknowns, itemsize) < 1 or _FIRST_FILL * entries > _LARGEST_INT:
        return f"{unknowns:,} unknowns with {entries:,} entries are beyond the 32-bit limits of SciPy's SuperLU"
    return None


def suits_dissection(facts: Facts) -> bool:
    """Level sets are small separators only on a mesh."""
    if facts.A.unknowns <= SMALL:
        return False
    if facts.constraints is not None:
        return True  # their dense rows would make SuperLU's own orderings fill in ten times as much
    is_mesh = facts.front <= 4 * facts.A.unknowns ** (2 / 3)
    return is_mesh and (facts.pivots_on_diagonal or facts.saddle_point is not None)


def _multipliers_late(order: Array, pattern: Matrix, multipliers: Array) -> Array:
    """Put each unknown without a diagonal after its neighbours, whose elimination gives it one."""
    places = np.argsort(order).astype(float)
    rows = pattern[multipliers]
    places[multipliers] = np.maximum(
        places[multipliers], np.maximum.reduceat(places[rows.indices], rows.indptr[:-1]) + 0.5
    )
    return np.argsort(places, kind="stable")


def symmetric_pattern(A: Matrix) -> Matrix:
    return (abs(A) + abs(A.T)).tocsr()


def dissection_of(A: Matrix, pattern: Matrix, constraints: Array | None = None) -> Array:
    """Return the order of elimination. Dense `constraints` come last, where they cause no fill."""
    if constraints is not None:
        rest = np.delete(np.arange(A.shape[0]), constraints)
        return np.r_[rest[dissection_of(A[rest][:, rest], pattern[rest][:, rest])], constraints]
    order = dissection_order(pattern.indptr, pattern.indices)
    multipliers = np.flatnonzero(A.diagonal() == 0)
    return _multipliers_late(order, pattern, multipliers) if len(multipliers) else order


def options_for(facts: Facts, is_ordered: bool) -> dict[str, Any]:
    """A symmetric order fills in far less, but only while the pivots stay on the diagonal."""
    symmetric = {"diag_pivot_thresh": 0.001, "options": {"SymmetricMode": True}}
    if is_ordered:
        return {"permc_spec": "NATURAL", **symmetric}
    return {"permc_spec": "MMD_AT_PLUS_A", **symmetric} if facts.pivots_on_diagonal else {}


def superlu_factors(A: Any, **options: Any) -> Any:
    if limit := beyond_superlu(A.shape[0], A.nnz, A.dtype.itemsize):
        raise Unsuitable(limit)
    A = A.tocsc()
    A.eliminate_zeros()
    try:
        return scipy.sparse.linalg.splu(A, panel_size=panel_size(A.shape[0], A.dtype.itemsize), **options)
    except (MemoryError, SystemError, RuntimeError) as error:
        if "singular" in str(error):
            raise Singular from error
        raise Unsuitable("SuperLU ran out of memory, or its factors outgrew their 32-bit indices") from error
