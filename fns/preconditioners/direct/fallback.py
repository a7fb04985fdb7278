"""The direct fallback as a method."""

from dataclasses import dataclass

from fns.preconditioners.direct.analysis import beyond_memory, ordering_work, starts_by_minimum_degree
from fns.preconditioners.direct.mixed_precision import MixedPrecisionLU
from fns.preconditioners.direct.superlu import beyond_superlu
from fns.preconditioners.direct.whole import Settings, uses_pardiso
from fns.preconditioners.inverse import Inverse
from fns.preconditioners.linear_system import LinearSystem
from fns.preconditioners.method import Iteration, Method, Tier, parameter
from fns.preconditioners.work import Effort, Work
from fns.structure.facts import Facts

_TREE_LIKE = 4  # a graph with fewer entries per row is nearly a tree, and fills in little however wide its fronts are
_FEWEST_FOR_SINGLE = 20_000
_SURELY = 0.1  # the factors have at least this share of the entries that `least_effort` guesses
_AT_MOST = 50  # and seldom more than this many times as many


def least_effort(facts: Facts) -> Effort:
    """Guess the work from below, by the laws of nested dissection for the separator that cuts the domain in two."""
    A = facts.A
    separator = 0 if A.entries < _TREE_LIKE * A.unknowns else facts.least_separator
    entries, flops = 3 * A.entries + 8 * separator**2, 10 * separator**3
    if uses_pardiso(facts):
        setup = Work(ordered=ordering_work(facts, starts_by_minimum_degree(facts)), filled=entries, flops=flops)
    else:
        setup = Work(ordered=ordering_work(facts, True), filled=2 * entries, serial_flops=2 * flops)
    return Effort(setup, Work(streamed=2 * entries))


def may_not_fit(facts: Facts) -> bool:
    return beyond_memory(_AT_MOST * least_effort(facts).setup.filled * facts.A.dtype.itemsize) is not None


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

    precision: str | None = parameter(
        None, "of the first factors; by default single for large 3D meshes", choices=("single", "double")
    )

    def _settings(self, system: LinearSystem) -> Settings:
        facts, whole = system.facts, system.whole
        if system.linear or whole.single_has_failed or system.singular or self.precision == "double":
            return Settings(self.ordering)
        # The fill of a damped operator decays into denormal numbers, which are slow.
        flops_dominate = system.unknowns >= _FEWEST_FOR_SINGLE and not (facts.planar or facts.is_damped)
        prefers_single = flops_dominate and not (whole.many_columns or whole.uses_cholmod)
        return Settings(self.ordering, self.precision == "single" or prefers_single)

    def unmet_need(self, system: LinearSystem) -> str | None:
        A, analysis = system.facts.A, system.whole.analyses.get(self._settings(system))
        if not uses_pardiso(system.facts) and (limit := beyond_superlu(A.unknowns, A.entries, A.dtype.itemsize)):
            return limit
        if analysis is None:
            return beyond_memory(_SURELY * least_effort(system.facts).setup.filled * A.dtype.itemsize)
        return beyond_memory(analysis.bytes)

    def effort(self, system: LinearSystem) -> Effort:
        analysis = system.whole.analyses.get(self._settings(system))
        return least_effort(system.facts) if analysis is None else analysis.effort

    def analyse(self, system: LinearSystem) -> bool:
        was_a_guess = self._settings(system) not in system.whole.analyses
        system.whole.analyse(self._settings(system))
        return was_a_guess

    def iteration(self, system: LinearSystem) -> Iteration:
        return Iteration(exact=True)

    def setup(self, system: LinearSystem) -> Inverse:
        settings = self._settings(system)
        return MixedPrecisionLU(system.whole, self.ordering) if settings.is_single else system.whole.factors(settings)
