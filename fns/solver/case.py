"""One operator as the table of methods sees it, with what several of its rows need."""

from collections.abc import Callable
from dataclasses import dataclass

from fns.concurrency import cached_property
from fns.correctors.coarse.merged_cells import is_five_point
from fns.correctors.separable.fit import SeparableFit, fit_separable
from fns.correctors.separable.patch import Patch
from fns.correctors.waves.matched_layers import MatchedLayers
from fns.reading.facts import Facts
from fns.solver.constraints import Preconditioning
from fns.solver.direct import SparseLU
from fns.solver.monitor import Cost

_SETUP_OVERHEAD, _ITERATION_OVERHEAD = 2e6, 1e5


@dataclass(frozen=True)
class Case:
    """What the table's rows are asked about. `precondition` sets up for a part of the matrix."""

    facts: Facts
    precondition: Preconditioning
    whole_factors: Callable[[], SparseLU]
    has_coarse_spaces: bool

    @property
    def on_host(self) -> bool:
        """Methods that exist only as compiled loops would copy every vector off another device."""
        return self.facts.A.device.type == "cpu"

    @property
    def krylov(self) -> str:
        return "cg" if self.facts.symmetric and self.facts.elliptic else "fgmres"

    @cached_property
    def fit(self) -> SeparableFit | None:
        A = self.facts.stencil
        if A is None or not self.on_host:
            return None
        # The fit would take a tenth of the time of the cycle that beats it.
        outclassed = self.has_coarse_spaces and is_five_point(A) and self.facts.elliptic and self.facts.patchy
        return None if outclassed else fit_separable(A)

    @cached_property
    def patch(self) -> Patch | None:
        facts, A = self.facts, self.facts.stencil
        if A is None or not (facts.oscillatory and facts.absorbing_sides and A.is_star):
            return None
        return Patch.find(A, self.fit) if self.fit is not None and self.fit.share < 0.4 else None

    @cached_property
    def layers(self) -> MatchedLayers | None:
        return None if self.facts.stencil is None else MatchedLayers.of(self.facts.stencil)

    def cost(self, setup: float, iteration: float, iterations: float, fixed: float = 0.0) -> Cost:
        """From nanoseconds per unknown. The product with A and the Krylov method's own work are added here."""
        A, width = self.facts.A, 1 if self.facts.real else 2
        growth = 0.5 * width * A.points * (self.krylov == "fgmres")
        iteration = width * (iteration * A.points + 0.6 * A.entries) + _ITERATION_OVERHEAD
        return Cost(width * setup * A.points + fixed + _SETUP_OVERHEAD, iteration, iterations, growth)

    @property
    def row_length(self) -> float:
        return self.facts.A.entries / self.facts.A.points
