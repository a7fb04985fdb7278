"""Single-precision factors as a preconditioner, with those in double precision behind them."""

import copy

from fns.errors import Unsuitable
from fns.preconditioners.direct.sparse_lu import SparseLU
from fns.preconditioners.direct.whole import Settings, WholeMatrix
from fns.preconditioners.inverse import Inverse
from fns.runtime.compiling import Array


class MixedPrecisionLU(Inverse):
    """The inverse in mixed precision. It holds no factors itself, so that any solve can free the single ones."""

    description = "sparse LU factors in single precision"
    is_of_whole = is_approximate = True

    def __init__(self, whole: WholeMatrix, ordering: str | None) -> None:
        self._whole, self._ordering, self._adjoint = whole, ordering, False
        try:
            self.label = self._factors(is_single=True).label
        except Unsuitable:
            self.label = self.in_double().label

    def _factors(self, is_single: bool) -> SparseLU:
        factors = self._whole.factors(Settings(self._ordering, is_single))
        return factors.adjoint() if self._adjoint else factors

    @property
    def has_failed(self) -> bool:
        return self._whole.single_has_failed

    def in_double(self) -> SparseLU:
        """Give up the single factors for good. It raises `Unsuitable` if the double ones do not fit in memory."""
        self._whole.give_up_single()
        return self._factors(is_single=False)

    def apply(self, r: Array) -> Array:
        return self._factors(is_single=not self.has_failed).apply(r)

    def adjoint(self) -> "MixedPrecisionLU":
        other = copy.copy(self)
        other._adjoint = not self._adjoint
        return other
