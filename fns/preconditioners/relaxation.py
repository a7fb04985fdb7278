"""The smoother alone, for when nothing else applies."""

from fns.models.model import Model
from fns.preconditioners.base import Estimate, Tier
from fns.preconditioners.inverse import Inverse
from fns.preconditioners.linear_system import LinearSystem
from fns.preconditioners.multigrid.algebraic import AlgebraicCycle
from fns.preconditioners.with_model import WithModel, fixed_model

_SETUP_PER_UNKNOWN, _ITERATION_PER_ENTRY, _ITERATIONS = 20, 5, 3000


class GaussSeidel(WithModel):
    """Symmetric Gauss–Seidel. On a grid, the sweeps come from alternating corners."""

    name = "gauss_seidel"
    tier = Tier.ANALYTIC

    def model_for(self, system: LinearSystem) -> Model:
        return fixed_model({"name": "gauss_seidel", "sweeps": 2}, name="none")

    def estimate(self, system: LinearSystem) -> Estimate | str:
        if not system.facts.nonzero_diagonal:
            return "the diagonal has a zero"
        cost = system.cost(_SETUP_PER_UNKNOWN, _ITERATION_PER_ENTRY * system.row_length, _ITERATIONS)
        return Estimate(cost) if system.grid is None else self.running(system, cost)

    def setup(self, system: LinearSystem) -> Inverse:
        if system.grid is None:
            return AlgebraicCycle(system.matrix, None, hermitian=False, singular=False, linear=True)
        return super().setup(system)
