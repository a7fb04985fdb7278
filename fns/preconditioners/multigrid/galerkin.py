"""Galerkin multigrid on halved grids, with any smoother: a method, the coarse solve of deflation, and a baseline."""

from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from fns.correctors.base import add
from fns.models.model import Model
from fns.operators.operator import Operator
from fns.preconditioners.base import Estimate, Tier
from fns.preconditioners.inverse import Approximation
from fns.preconditioners.linear_system import NO_GRID, LinearSystem
from fns.preconditioners.multigrid.cycle import Cycle
from fns.preconditioners.multigrid.halving import Coarsening, can_coarsen, dense_solve
from fns.preconditioners.with_model import WithModel, fixed_model
from fns.smoothers.base import Smoother, Sweep

_SETUP_PER_ENTRY, _ITERATION_PER_ENTRY, _ITERATIONS = 9, 3, 14
_LONG_POLYNOMIAL = {"name": "chebyshev", "degree": 6, "alpha": 60.0, "safe": True}


@dataclass(frozen=True)
class _Level:
    A: Operator
    sweep: Sweep | None
    coarsening: Coarsening

    def down(self, b: Tensor) -> tuple[Tensor | None, Tensor]:
        x = None if self.sweep is None else self.sweep(b, None)
        return x, self.coarsening.restrict(b if x is None else self.A.residual(x, b))

    def up(self, b: Tensor, x: Tensor, e: Tensor, with_product: bool) -> tuple[Tensor, None]:
        e = self.coarsening.prolong(e)
        return e if self.sweep is None else self.sweep(b, add(x, e)), None


def v_cycle(
    A: Operator, smoother: Smoother, coarsen: Callable[[Operator], Coarsening], dense_points: int
) -> Approximation:
    """Φ before and after on each grid, down to one of at most `dense_points` points."""
    levels = []
    while A.points > dense_points and max(A.grid) >= 3:
        levels.append(_Level(A, smoother.setup(A) if smoother.smooths else None, coarsen(A)))
        A = levels[-1].coarsening.operator
    return Cycle(levels, dense_solve(A)).visit


class GalerkinMultigrid(WithModel):
    """Its long Chebyshev polynomial serves an anisotropy across the axes."""

    name = "galerkin_multigrid"
    tier = Tier.UNLEARNED

    def model_for(self, system: LinearSystem) -> Model:
        return fixed_model(_LONG_POLYNOMIAL, name="multigrid", by_operator=True)

    def estimate(self, system: LinearSystem) -> Estimate | str:
        facts, A = system.facts, system.facts.stencil
        if A is None:
            return NO_GRID
        if not (can_coarsen(A) and system.definite):
            return "it needs a real definite stencil of radius one, with no periodic boundary"
        # Off the CPU it is the only multigrid, so it takes what others would do better.
        if system.on_host and facts.is_m_matrix:
            return "no anisotropy runs across the axes, so other multigrid is quicker"
        if facts.points or (system.on_host and (facts.isolated_points or facts.has_jumps)):
            return "its coarse grids cannot follow several components, a mask or large jumps"
        setup, iteration = (own * system.row_length for own in (_SETUP_PER_ENTRY, _ITERATION_PER_ENTRY))
        return self.running(system, system.cost(setup, iteration, _ITERATIONS))
