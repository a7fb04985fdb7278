"""The direct fallback as a method."""

from dataclasses import dataclass

from fns.preconditioners.direct.analysis import beyond_memory, ordering_work, starts_by_minimum_degree
from fns.preconditioners.direct.sparse_lu import PardisoLU, SparseLU
from fns.preconditioners.direct.superlu import beyond_superlu
from fns.preconditioners.direct.whole import room_for_factors, uses_pardiso
from fns.preconditioners.linear_system import LinearSystem
from fns.preconditioners.method import Iteration, Method, Tier, parameter
from fns.preconditioners.work import Effort, Work
from fns.structure.facts import Facts

_TREE_LIKE = 4  # a graph with fewer entries per row is nearly a tree, and fills in little however wide its fronts are
_SURELY = 0.1  # the factors have at least this share of the entries that `least_effort` guesses


def least_effort(facts: Facts) -> Effort:
    """Guess the work from below, by the laws of nested dissection for the separator that cuts the domain in two."""
    A = facts.A
    separator = 0 if A.entries < _TREE_LIKE * A.points else facts.least_separator
    entries, flops = 3 * A.entries + 8 * separator**2, 10 * separator**3
    if uses_pardiso(facts):
        setup = Work(ordered=ordering_work(facts, starts_by_minimum_degree(facts)), filled=entries, flops=flops)
    else:
        setup = Work(ordered=ordering_work(facts, True), filled=2 * entries, serial_flops=2 * flops)
    return Effort(setup, Work(streamed=2 * entries))


@dataclass(frozen=True)
class SparseLUMethod(Method):
    name = "sparse_lu"
    tier = Tier.DIRECT
    symmetric = True
    needs_cpu = False
    block_share = 0.3

    ordering: str | None = parameter(
        None, "by default minimum degree for 2D meshes", choices=("minimum_degree", "nested_dissection")
    )

    def unmet_need(self, system: LinearSystem) -> str | None:
        A, analysis = system.facts.A, system.whole.analysis
        if not uses_pardiso(system.facts) and (limit := beyond_superlu(A.points, A.entries, A.dtype.itemsize)):
            return limit
        needed = _SURELY * self.effort(system).setup.filled * A.dtype.itemsize if analysis is None else analysis.bytes
        return beyond_memory(needed, room_for_factors())

    def effort(self, system: LinearSystem) -> Effort:
        return least_effort(system.facts) if system.whole.analysis is None else system.whole.analysis.effort

    def analyse(self, system: LinearSystem) -> bool:
        was_a_bound = system.whole.analysis is None
        system.whole.analyse(self.ordering)
        return was_a_bound

    def iteration(self, system: LinearSystem) -> Iteration:
        return Iteration(exact=True, label=PardisoLU.label if uses_pardiso(system.facts) else SparseLU.label)

    def setup(self, system: LinearSystem) -> SparseLU:
        return system.whole.factors(self.ordering)
