"""Substitution, for a matrix that is triangular in some order: pure upwinding, drainage networks, decay chains."""

from fns.kernels.compiling import Array
from fns.kernels.sparse import Matrix, parts
from fns.preconditioners.base import NANOSECOND, Cost, Estimate, Preconditioner, Tier
from fns.preconditioners.direct.substitution import dependency_order, substitute
from fns.preconditioners.inverse import Inverse
from fns.preconditioners.linear_system import NOT_ON_THE_CPU, LinearSystem

_SOLVE_PER_ENTRY = 2 * NANOSECOND


class Substitution(Inverse):
    description = "substitution"

    def __init__(self, A: Matrix, order: Array) -> None:
        self._A, self._diagonal, self._order = A, A.diagonal(), order

    def apply(self, r: Array) -> Array:
        return substitute(parts(self._A), self._diagonal, self._order, r)

    def adjoint(self) -> "Substitution":
        return Substitution(self._A.conj().T.tocsr(), self._order[::-1].copy())


def _order(system: LinearSystem) -> Array:
    return dependency_order(system.facts.A.sparse.parts)


class Triangular(Preconditioner):
    name = "triangular"
    tier = Tier.EXACT

    def estimate(self, system: LinearSystem) -> Estimate | str:
        facts = system.facts
        if not system.on_host:
            return NOT_ON_THE_CPU
        if not (facts.nonzero_diagonal and facts.one_way and len(system.remembered(_order))):
            return "A is triangular in no order"
        return Estimate(Cost(0, _SOLVE_PER_ENTRY * facts.A.entries, 1), exact=True)

    def setup(self, system: LinearSystem) -> Substitution:
        return Substitution(system.matrix, system.remembered(_order))
