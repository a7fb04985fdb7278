"""LU factors of the user's own A, by SuperLU, PARDISO or CHOLMOD."""

import copy
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from fns.errors import Unsuitable
from fns.kernels.sparse import Matrix
from fns.kernels.sparse_products import scaled
from fns.preconditioners.direct.cholmod import Cholmod
from fns.preconditioners.direct.many_columns import COLUMNS_AT_ONCE, solve_rows
from fns.preconditioners.direct.pardiso import Pardiso
from fns.preconditioners.direct.scaling import power_of_two
from fns.preconditioners.direct.superlu import Singular, superlu_factors
from fns.preconditioners.inverse import Inverse
from fns.runtime.compiling import Array


class SparseLU(Inverse):
    """The inverse of A from its factors.

    `factors` are those of diag(rows) · A · diag(columns), in `order`. If A is singular, they are `nudged`.
    """

    description = "sparse LU factors"
    label = "handed over to SuperLU"
    is_of_whole = True
    # Whether pivots were replaced, so that a small backward error does not show that A is regular.
    perturbed = False
    # Whether `solve_rows` can read the factors.
    _shows_triangles = True
    # It makes the factors that take over where these fail.
    _backup: Callable[[], "SparseLU"] | None = None

    def __init__(
        self, A: Matrix, factors: Any, rows: Array, columns: Array, order: Array | None = None, nudged: bool = False
    ) -> None:
        self.A, self._factors, self.nudged, self._order, self._adjoint = A, factors, nudged, order, False
        self._before, self._after = rows, columns

    def apply(self, r: Array) -> Array:
        """r may also hold one right-hand side per row."""
        x, order = r * self._before, slice(None) if self._order is None else self._order
        if x.ndim == 2 and len(x) >= COLUMNS_AT_ONCE and self._shows_triangles and not self._adjoint:
            x[:, order] = solve_rows(self._factors, x[:, order])
        else:
            x[..., order] = self._factors.solve(x[..., order].T, "H" if self._adjoint else "N").T
        x *= self._after
        return x

    def adjoint(self) -> "SparseLU":
        other = copy.copy(self)
        other._adjoint, other._before, other._after = not self._adjoint, self._after.conj(), self._before.conj()
        return other

    @property
    def has_backup(self) -> bool:
        return self._backup is not None

    def backup(self) -> "SparseLU":
        assert self._backup is not None
        return self._backup().adjoint() if self._adjoint else self._backup()

    def rescaled(self, terms: Array | None) -> Iterator["SparseLU"]:
        """Yield other factors, for where these are inaccurate.

        The first take `terms` = |A||x| + |b| as the rows' sizes, which makes partial pivoting stable in every row
        (Skeel, 1979). The second are those of SciPy's `spsolve`.
        """
        A, ones = self.A.conj().T.tocsr() if self._adjoint else self.A, np.ones(self.A.shape[0])
        for rows in [ones] if terms is None else [1 / power_of_two(terms), ones]:
            with suppress(Singular, Unsuitable):
                yield _by_superlu(A, rows, ones)


def _by_superlu(
    A: Matrix,
    rows: Array,
    columns: Array,
    order: Array | None = None,
    nudged: bool = False,
    dtype: np.dtype[Any] | None = None,
    **options: Any,
) -> SparseLU:
    matrix = scaled(A, rows, columns).astype(dtype or A.dtype, copy=False)
    if nudged:
        matrix = matrix + scipy.sparse.diags_array(1e-11 * (2 + np.cos(np.arange(A.shape[0]))))
    factors = superlu_factors(matrix if order is None else matrix[order][:, order], **options)
    factors = factors if matrix.dtype == A.dtype else _InPrecision(factors, matrix.dtype)
    return SparseLU(A, factors, rows, columns, order, nudged)


def by_superlu(
    A: Matrix, scales: tuple[Array, Array], order: Array | None, options: dict[str, Any], dtype: np.dtype[Any]
) -> SparseLU:
    """Factor A in `dtype` with these settings. If it is singular for them in its own type, try safer ones."""
    ones = np.ones(A.shape[0])
    with suppress(Singular):
        return _by_superlu(A, *scales, order, dtype=dtype, **options)
    if dtype != A.dtype:
        raise Unsuitable("A is singular in single precision")
    with suppress(Singular):
        return _by_superlu(A, ones, ones)
    try:
        # A consistent system still has solutions, which the factors of a neighbouring matrix lead to.
        return _by_superlu(A, *scales, nudged=True)
    except Singular as error:
        raise Unsuitable("SuperLU found A exactly singular") from error


class _InPrecision(NamedTuple):
    """SuperLU's factors, which take only vectors of their own type, for vectors of any type."""

    factors: Any
    dtype: np.dtype[Any]

    def solve(self, b: Array, trans: str) -> Array:
        return self.factors.solve(b.astype(self.dtype), trans)


class BackedLU(SparseLU):
    """Factors by PARDISO or CHOLMOD. Neither exchanges rows as SuperLU does, so that one stands behind them."""

    _shows_triangles = False

    def __init__(
        self, A: Matrix, factors: Pardiso | Cholmod, rows: Array, columns: Array, backup: Callable[[], SparseLU]
    ) -> None:
        super().__init__(A, factors, rows, columns)
        self.label, self.description = f"handed over to {factors.name}, in place of SuperLU", factors.description
        self.perturbed, self._backup = factors.perturbed, backup
