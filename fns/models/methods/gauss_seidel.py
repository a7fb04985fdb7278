"""The smoother alone, for when nothing else applies."""

from fns.models.methods.adapter import WithModel, fixed_model
from fns.models.model import Model
from fns.preconditioners.inverse import Inverse
from fns.preconditioners.linear_system import LinearSystem
from fns.preconditioners.method import Iteration, Tier
from fns.preconditioners.multigrid.algebraic import AlgebraicCycle


class GaussSeidel(WithModel):
    """Symmetric Gauss–Seidel. On a grid, the sweeps come from alternating corners."""

    name = "gauss_seidel"
    tier = Tier.ANALYTIC
    needs_grid = False
    passes = 8

    def model_for(self, system: LinearSystem) -> Model:
        return fixed_model({"name": "gauss_seidel", "sweeps": 2}, name="none")

    def unmet_need(self, system: LinearSystem) -> str | None:
        return None if system.facts.nonzero_diagonal else "the diagonal has a zero"

    def iteration(self, system: LinearSystem) -> Iteration:
        return Iteration() if system.grid is None else super().iteration(system)

    def setup(self, system: LinearSystem) -> Inverse:
        if system.grid is None:
            return AlgebraicCycle(system.matrix, None, hermitian=False, singular=False, linear=True)
        return super().setup(system)
