"""Galerkin multigrid on halved grids as a method. It is the only multigrid that runs on any device."""

from dataclasses import dataclass

from fns.models.methods.adapter import WithModel, fixed_model
from fns.models.model import Model
from fns.preconditioners.linear_system import LinearSystem
from fns.preconditioners.method import parameter
from fns.preconditioners.multigrid.halving import can_coarsen


@dataclass(frozen=True)
class GalerkinMultigrid(WithModel):
    """Geometric multigrid with a long Chebyshev polynomial, which serves an anisotropy across the axes."""

    name = "galerkin_multigrid"
    passes = 6

    degree: int = parameter(6, "the degree of the Chebyshev smoother", low=1, high=16)

    def model_for(self, system: LinearSystem) -> Model:
        smoother = {"name": "chebyshev", "degree": int(self.degree), "alpha": 60.0, "safe": True}
        return fixed_model(smoother, name="multigrid", by_operator=True)

    def unmet_need(self, system: LinearSystem) -> str | None:
        if not (can_coarsen(system.stencil) and system.definite):
            return "it needs a real definite stencil of radius one, with no periodic boundary"
        return "its coarse grids cannot follow several components" if system.facts.points else None
