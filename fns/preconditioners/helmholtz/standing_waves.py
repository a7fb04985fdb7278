"""The control of the learned wave models: their inner iterations without networks."""

from fns.models.model import Model
from fns.preconditioners.base import Estimate, Tier
from fns.preconditioners.helmholtz.costs import passes_cost, why_not_waves
from fns.preconditioners.linear_system import LinearSystem
from fns.preconditioners.with_model import WithModel, fixed_model

_IN_2D = {"terms": 10, "passes": 7, "rounds": 2}
_IN_3D = {"terms": 4, "passes": 6, "rounds": 3, "reduction": 0.35}
# Without networks it takes more terms, or more inner iterations.
_WORK = 2.0


class UnlearnedStandingWaves(WithModel):
    name = "standing_waves"
    tier, symmetric = Tier.UNLEARNED, False

    def model_for(self, system: LinearSystem) -> Model:
        own = _IN_3D if len(system.facts.A.grid) == 3 else _IN_2D
        return fixed_model({"name": "none"}, name="spectral", form="standing_waves", width=0, **own)

    def estimate(self, system: LinearSystem) -> Estimate | str:
        return why_not_waves(system) or self.running(system, passes_cost(system, _WORK))
