"""Substitution, for a matrix that is triangular in some order: pure upwinding, drainage networks, decay chains."""

from fns.kernels.sparse import Matrix, parts
from fns.preconditioners.direct.substitution import dependency_order, substitute
from fns.preconditioners.inverse import Inverse
from fns.preconditioners.linear_system import LinearSystem
from fns.preconditioners.method import Iteration, Method, Tier
from fns.preconditioners.work import Effort, Work
from fns.runtime.compiling import Array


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


class Triangular(Method):
    name = "triangular"
    tier = Tier.ANALYTIC

    def unmet_need(self, system: LinearSystem) -> str | None:
        is_triangular = system.facts.nonzero_diagonal and system.facts.one_way and len(system.remembered(_order))
        return None if is_triangular else "A is triangular in no order"

    def effort(self, system: LinearSystem) -> Effort:
        return Effort(Work(), Work(streamed=system.entries))

    def iteration(self, system: LinearSystem) -> Iteration:
        return Iteration(exact=True)

    def setup(self, system: LinearSystem) -> Substitution:
        return Substitution(system.matrix, system.remembered(_order))
