"""The last resort: SciPy's SuperLU on the user's own A, so that no misreading of A can cost the answer."""

import copy
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from fns.errors import Unsuitable
from fns.kernels.compiling import SMALL, Array
from fns.kernels.sparse import Matrix
from fns.memory import memory_limit
from fns.preconditioners.base import NANOSECOND, Cost, Estimate, Preconditioner, Tier
from fns.preconditioners.direct.nested_dissection import dissection_order
from fns.preconditioners.inverse import Inverse
from fns.preconditioners.linear_system import LinearSystem
from fns.reading.facts import Facts

_LARGEST_INT = 2**31 - 1
_PANEL = 20
# SuperLU first asks for this many entries in each factor per entry of A, and counts them in 32 bits.
_FIRST_FILL = 30
# A graph with fewer entries per row is nearly a tree, and fills in little however wide its fronts are.
_TREE_LIKE = 4
_BALANCING_STEPS = 4
# The factors' entries: per entry of A, and per square of the front.
_FILL_PER_ENTRY, _FILL_PER_FRONT = 15.0, 25.0
# Nanoseconds to factor, and to solve; the factors for complex numbers, and for an ordering other than dissection.
_PER_UNKNOWN, _PER_ENTRY, _SOLVE_PER_ENTRY, _COMPLEX, _OTHER_ORDERING = 1500.0, 250.0, 20, 1.7, 2
# The cost is marked up by a factor and by seconds, so that this stays the last resort and is not taken for a trifle.
_MARK_UP, _TRIFLE = 1.8, 0.1


def factor_bytes(facts: Facts) -> float:
    """An estimate from above, fitted to two- and three-dimensional meshes."""
    A = facts.A
    front = 0 if A.entries < _TREE_LIKE * A.points else facts.front
    entries = min(_FILL_PER_ENTRY * A.entries + _FILL_PER_FRONT * front**2, A.points**2)
    return entries * (A.dtype.itemsize + 6)


def _pivots_on_diagonal(facts: Facts) -> bool:
    return facts.nonzero_diagonal and facts.dominance > 0.02


def _suits_dissection(facts: Facts) -> bool:
    """Level sets are small separators only on a mesh."""
    is_mesh = facts.constraints is None and facts.front <= 4 * facts.A.points ** (2 / 3)
    return facts.A.points > SMALL and is_mesh and _pivots_on_diagonal(facts)


def nanoseconds(facts: Facts) -> float:
    A = facts.A
    front = 0 if A.entries < _TREE_LIKE * A.points else facts.front
    real = _PER_UNKNOWN * A.points + _PER_ENTRY * A.entries + min(front**3, A.points**3 / 10)
    return real * (1 if facts.real else _COMPLEX) * (1 if _suits_dissection(facts) else _OTHER_ORDERING)


def panel_size(unknowns: int, itemsize: int) -> int:
    """The widest panel whose work arrays SuperLU can count in 32-bit bytes; below one if there is none."""
    per_unknown = _LARGEST_INT // (unknowns + 10_000)
    return min(_PANEL, per_unknown // itemsize - 1, (per_unknown // 4 - 8) // 2)


def beyond_superlu(unknowns: int, entries: int, itemsize: int) -> str | None:
    if panel_size(unknowns, itemsize) < 1 or _FIRST_FILL * entries > _LARGEST_INT:
        return f"{unknowns:,} unknowns with {entries:,} entries are beyond the 32-bit limits of SciPy's SuperLU"
    return None


def _power_of_two(values: Array) -> Array:
    """Scaling by these changes no digit, so a matrix that is exactly singular stays so."""
    return np.ldexp(1.0, np.frexp(np.where(np.isfinite(values) & (values > 0), values, 1))[1] - 1)


def _scaled(A: Matrix, rows: Array, columns: Array) -> Matrix:
    values = A.data * np.repeat(rows, np.diff(A.indptr)) * columns[A.indices]
    return Matrix((values, A.indices, A.indptr), A.shape)


def equilibrating_scales(A: Matrix) -> tuple[Array, Array]:
    """For the rows and the columns, so that each has a largest entry near one (Ruiz, 2001)."""
    sizes, rows, columns = abs(A), np.ones(A.shape[0]), np.ones(A.shape[0])
    for _ in range(_BALANCING_STEPS):
        values, in_columns = _scaled(sizes, rows, columns).data, np.zeros(A.shape[0])
        np.maximum.at(in_columns, sizes.indices, values)
        in_rows = np.maximum.reduceat(values, sizes.indptr[:-1])
        rows, columns = rows / _power_of_two(np.sqrt(in_rows)), columns / _power_of_two(np.sqrt(in_columns))
    return rows / _power_of_two(np.maximum.reduceat(_scaled(sizes, rows, columns).data, sizes.indptr[:-1])), columns


class _Singular(Exception):
    """SuperLU met a pivot of exactly zero."""


def _splu(A: Any, **options: Any) -> Any:
    A = A.tocsc()
    A.eliminate_zeros()
    try:
        return scipy.sparse.linalg.splu(A, panel_size=panel_size(A.shape[0], A.dtype.itemsize), **options)
    except (MemoryError, SystemError, RuntimeError) as error:
        if "singular" in str(error):
            raise _Singular from error
        raise Unsuitable("SuperLU ran out of memory, or its factors outgrew their 32-bit indices") from error


class SparseLU(Inverse):
    """The factors of diag(rows) · A · diag(columns), in `order`. If A is singular, they are `nudged`."""

    description = "sparse LU factors"

    def __init__(
        self, A: Matrix, rows: Array, columns: Array, order: Array | None = None, nudged: bool = False, **options: Any
    ) -> None:
        self.A, self.nudged, self._order, self._adjoint = A, nudged, order, False
        self._before, self._after = rows, columns
        matrix = _scaled(A, rows, columns)
        if nudged:
            matrix = matrix + scipy.sparse.diags_array(1e-11 * (2 + np.cos(np.arange(A.shape[0]))))
        self._factors = _splu(matrix if order is None else matrix[order][:, order], **options)

    def apply(self, r: Array) -> Array:
        x, order = r * self._before, slice(None) if self._order is None else self._order
        x[order] = self._factors.solve(x[order], "H" if self._adjoint else "N")
        return x * self._after

    def adjoint(self) -> "SparseLU":
        other = copy.copy(self)
        other._adjoint, other._before, other._after = not self._adjoint, self._after, self._before
        return other

    def rescaled(self, terms: Array | None) -> Iterator["SparseLU"]:
        """Other factors, for where these are inaccurate: with `terms` = |A||x| + |b| as the rows' sizes, which
        makes partial pivoting stable in every row (Skeel, 1979), and then those of SciPy's `spsolve`.
        """
        A, ones = self.A.conj().T.tocsr() if self._adjoint else self.A, np.ones(self.A.shape[0])
        for rows in [ones] if terms is None else [1 / _power_of_two(terms), ones]:
            with suppress(_Singular, Unsuitable):
                yield SparseLU(A, rows, ones)


def factor_whole(A: Matrix, anchors: Array | None, facts: Facts) -> SparseLU:
    """`anchors` has one unknown of each floating region. The facts only choose the ordering."""
    if anchors is not None:
        # Tying one point of each region to the ground leaves the solutions of a consistent system as they are.
        A = A + Matrix((A.diagonal()[anchors], (anchors, anchors)), shape=A.shape)
    scales, ones, order = equilibrating_scales(A), np.ones(A.shape[0]), None
    options: dict[str, Any] = {}
    if _pivots_on_diagonal(facts):
        # A symmetric order fills in far less, but only while the pivots stay on the diagonal.
        options = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0.001, "options": {"SymmetricMode": True}}
    if _suits_dissection(facts):
        pattern = (abs(A) + abs(A.T)).tocsr()
        order, options["permc_spec"] = dissection_order(pattern.indptr, pattern.indices), "NATURAL"
    with suppress(_Singular):
        return SparseLU(A, *scales, order, **options)
    with suppress(_Singular):
        return SparseLU(A, ones, ones)
    try:
        # A consistent system still has solutions, which the factors of a neighbouring matrix lead to.
        return SparseLU(A, *scales, nudged=True)
    except _Singular as error:
        raise Unsuitable("SuperLU found A exactly singular") from error


class SparseLUMethod(Preconditioner):
    name = "sparse_lu"
    tier, symmetric = Tier.LAST_RESORT, True

    def estimate(self, system: LinearSystem) -> Estimate | str:
        facts, A, room = system.facts, system.facts.A, 2 * memory_limit()
        if limit := beyond_superlu(A.points, A.entries, A.dtype.itemsize):
            return limit
        if (needed := factor_bytes(facts)) > room:
            return f"SuperLU's factors would not fit in memory (about {needed / 2**30:.3g} GiB of {room / 2**30:.3g})"
        setup = _MARK_UP * NANOSECOND * nanoseconds(facts) + _TRIFLE
        cost = Cost(setup, NANOSECOND * _SOLVE_PER_ENTRY * A.entries, 1)
        return Estimate(cost, exact=True, label="handed over to SuperLU")

    def setup(self, system: LinearSystem) -> SparseLU:
        return system.whole_factors()
