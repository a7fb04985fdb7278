"""SciPy's sparse LU factors as an inverse."""

import copy
from typing import Any, Self

import scipy.sparse.linalg

from fns.errors import Unsuitable
from fns.kernels import pages
from fns.kernels.compiling import Array
from fns.preconditioners.inverse import Inverse


def rough_factors(matrix: scipy.sparse.csc_array, ordering: str) -> Any:
    """For a part of a preconditioner. The outer iteration mends what little pivoting loses."""
    # Narrow panels suit the short fronts of a 2D grid.
    settings = {"diag_pivot_thresh": 1e-3, "relax": 4, "panel_size": 2, "options": {"SymmetricMode": True}}
    try:
        return scipy.sparse.linalg.splu(matrix, ordering, **settings)
    except RuntimeError as error:
        raise Unsuitable("a part of it is singular") from error


class Factored(Inverse):
    """`factors` are those of the rows and columns `order`, in that order. Any other unknowns stay zero."""

    def __init__(self, factors: Any, order: Array | slice) -> None:
        self._factors, self._order, self._adjoint = factors, order, False

    def apply(self, r: Array) -> Array:
        x = pages.zeros(len(r), r.dtype)
        x[self._order] = self._factors.solve(r[self._order], "H" if self._adjoint else "N")
        return x

    def adjoint(self) -> Self:
        other = copy.copy(self)
        other._adjoint = not self._adjoint
        return other
