"""The last resort: a sparse LU of the user's own A, so that no misreading of A can cost the answer."""

import copy
import functools
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import SuperLU

from fns.errors import Unsuitable
from fns.kernels.compiling import Array, host
from fns.kernels.sparse import Matrix
from fns.kernels.sparse_products import scaled
from fns.memory import memory_limit
from fns.operators.sparse import SparseOperator
from fns.preconditioners.base import Estimate, Preconditioner, Tier
from fns.preconditioners.direct.costs import direct_cost, factor_bytes, uses_pardiso
from fns.preconditioners.direct.many_columns import COLUMNS_AT_ONCE, solve_rows
from fns.preconditioners.direct.pardiso import Pardiso, Structure
from fns.preconditioners.direct.scaling import equilibrating_scales, power_of_two, scaled_upper_triangle
from fns.preconditioners.direct.superlu import Singular, best_settings, beyond_superlu, superlu_factors
from fns.preconditioners.inverse import Inverse
from fns.preconditioners.linear_system import LinearSystem
from fns.reading.facts import Facts

# The cost is marked up by a factor and by seconds, so that this stays the last resort and is not taken for a trifle.
_MARK_UP, _TRIFLE = 1.15, 0.05


class SparseLU(Inverse):
    """`factors` are those of diag(rows) · A · diag(columns), in `order`. If A is singular, they are `nudged`."""

    description = "sparse LU factors"
    label = "handed over to SuperLU"

    def __init__(
        self, A: Matrix, factors: Any, rows: Array, columns: Array, order: Array | None = None, nudged: bool = False
    ) -> None:
        self.A, self._factors, self.nudged, self._order, self._adjoint = A, factors, nudged, order, False
        self._before, self._after = rows, columns

    def apply(self, r: Array) -> Array:
        """r may also hold one right-hand side per row."""
        x, order = r * self._before, slice(None) if self._order is None else self._order
        if x.ndim == 2 and len(x) >= COLUMNS_AT_ONCE and isinstance(self._factors, SuperLU) and not self._adjoint:
            x[:, order] = solve_rows(self._factors, x[:, order])
        else:
            x[..., order] = self._factors.solve(x[..., order].T, "H" if self._adjoint else "N").T
        x *= self._after
        return x

    def adjoint(self) -> "SparseLU":
        other = copy.copy(self)
        other._adjoint, other._before, other._after = not self._adjoint, self._after.conj(), self._before.conj()
        return other

    def rescaled(self, terms: Array | None) -> Iterator["SparseLU"]:
        """Other factors, for where these are inaccurate: with `terms` = |A||x| + |b| as the rows' sizes, which
        makes partial pivoting stable in every row (Skeel, 1979), and then those of SciPy's `spsolve`.
        """
        A, ones = self.A.conj().T.tocsr() if self._adjoint else self.A, np.ones(self.A.shape[0])
        for rows in [ones] if terms is None else [1 / power_of_two(terms), ones]:
            with suppress(Singular, Unsuitable):
                yield _by_superlu(A, rows, ones)


def _by_superlu(
    A: Matrix, rows: Array, columns: Array, order: Array | None = None, nudged: bool = False, **options: Any
) -> SparseLU:
    matrix = scaled(A, rows, columns)
    if nudged:
        matrix = matrix + scipy.sparse.diags_array(1e-11 * (2 + np.cos(np.arange(A.shape[0]))))
    factors = superlu_factors(matrix if order is None else matrix[order][:, order], **options)
    return SparseLU(A, factors, rows, columns, order, nudged)


def _safest_by_superlu(A: Matrix, facts: Facts) -> SparseLU:
    scales, ones = equilibrating_scales(A), np.ones(A.shape[0])
    order, options = best_settings(A, facts)
    with suppress(Singular):
        return _by_superlu(A, *scales, order, **options)
    with suppress(Singular):
        return _by_superlu(A, ones, ones)
    try:
        # A consistent system still has solutions, which the factors of a neighbouring matrix lead to.
        return _by_superlu(A, *scales, nudged=True)
    except Singular as error:
        raise Unsuitable("SuperLU found A exactly singular") from error


class PardisoLU(SparseLU):
    """PARDISO replaces pivots that are too small, where SuperLU would exchange rows. So that one stands behind it."""

    label = "handed over to PARDISO, in place of SuperLU"

    def __init__(self, A: SparseOperator, row_scale: Array | None, facts: Facts) -> None:
        """`row_scale` may make A symmetric."""
        matrix, ones = A.matrix, np.ones(A.points)
        rows, balanced = (
            (ones, A) if row_scale is None else (row_scale, SparseOperator(scaled(matrix, row_scale, ones)))
        )
        if not (balanced.nearly_hermitian or balanced.is_symmetric):
            rows, columns, stored, structure = ones, ones, matrix, Structure.GENERAL
        else:
            structure = Structure.HERMITIAN if balanced.nearly_hermitian else Structure.SYMMETRIC
            columns = 1 / power_of_two(np.sqrt(np.abs(host(balanced.diagonal[0]))))
            rows = rows * columns
            stored = scaled_upper_triangle(matrix, rows, columns)
        matching = structure is Structure.GENERAL or not facts.pivots_on_diagonal
        super().__init__(
            matrix, Pardiso(stored, structure, facts.planar and facts.constraints is None, matching), rows, columns
        )
        self._by_superlu = functools.cache(lambda: _safest_by_superlu(matrix, facts))

    @property
    def perturbed(self) -> bool:
        return self._factors.perturbed

    def by_superlu(self) -> SparseLU:
        return self._by_superlu().adjoint() if self._adjoint else self._by_superlu()


def factor_whole(A: SparseOperator, anchors: Array | None, row_scale: Array | None, facts: Facts) -> SparseLU:
    """`anchors` has one unknown of each floating region. The row scale and the facts only serve speed."""
    if anchors is not None:
        # Tying one point of each region to the ground leaves the solutions of a consistent system as they are.
        A = SparseOperator(A.matrix + Matrix((A.matrix.diagonal()[anchors], (anchors, anchors)), shape=A.matrix.shape))
    if uses_pardiso(facts):
        with suppress(Unsuitable):
            return PardisoLU(A, row_scale, facts)
    return _safest_by_superlu(A.matrix, facts)


class SparseLUMethod(Preconditioner):
    name = "sparse_lu"
    block_share = 0.3
    tier, symmetric = Tier.LAST_RESORT, True

    def estimate(self, system: LinearSystem) -> Estimate | str:
        facts, A, room = system.facts, system.facts.A, 2 * memory_limit()
        if not uses_pardiso(facts) and (limit := beyond_superlu(A.points, A.entries, A.dtype.itemsize)):
            return limit
        if (needed := factor_bytes(facts)) > room:
            return f"SuperLU's factors would not fit in memory (about {needed / 2**30:.3g} GiB of {room / 2**30:.3g})"
        cost = direct_cost(facts)
        label = PardisoLU.label if uses_pardiso(facts) else SparseLU.label
        return Estimate(replace(cost, setup=_MARK_UP * cost.setup + _TRIFLE), exact=True, label=label)

    def setup(self, system: LinearSystem) -> SparseLU:
        return system.whole_factors()
