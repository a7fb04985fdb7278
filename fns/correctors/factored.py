"""SciPy's sparse LU factors as an inverse."""

import copy
from typing import Any, Self

from fns.correctors.base import HostInverse
from fns.kernels import pages
from fns.kernels.compiling import Array


class Factored(HostInverse):
    """`factors` are those of the rows and columns `order`, in that order. Any other unknowns stay zero."""

    def __init__(self, factors: Any, order: Array | slice) -> None:
        self._factors, self._order, self._adjoint = factors, order, False

    def solve(self, r: Array) -> Array:
        x = pages.zeros(len(r), r.dtype)
        x[self._order] = self._factors.solve(r[self._order], "H" if self._adjoint else "N")
        return x

    def adjoint(self) -> Self:
        other = copy.copy(self)
        other._adjoint = not self._adjoint
        return other
