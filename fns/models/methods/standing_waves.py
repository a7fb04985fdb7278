"""Inner iterations on the low band of standing waves: with the shipped networks, and without any as their control."""

from dataclasses import dataclass
from typing import Any

from fns.models.methods.adapter import WithModel, fixed_model
from fns.models.methods.learned import Shipped
from fns.models.model import Model
from fns.preconditioners.helmholtz.standing_box import why_not_waves
from fns.preconditioners.linear_system import LinearSystem
from fns.preconditioners.method import parameter

_IN_2D = {"terms": 10, "passes": 7, "rounds": 2}
_IN_3D = {"terms": 4, "passes": 6, "rounds": 3, "reduction": 0.35}


class _OnTheLowBand(WithModel):
    symmetric = False
    transforms = 4

    def unmet_need(self, system: LinearSystem) -> str | None:
        return why_not_waves(system.facts)


@dataclass(frozen=True)
class UnlearnedStandingWaves(_OnTheLowBand):
    name = "standing_waves"

    terms: int | None = parameter(None, "damped Green's functions; 10 in 2D and 4 in 3D", low=2, high=16)
    rounds: int | None = parameter(None, "rounds of inner iterations; 2 in 2D and 3 in 3D", low=1, high=6)

    def model_for(self, system: LinearSystem) -> Model:
        settings: dict[str, Any] = dict(_IN_3D if system.stencil.dim == 3 else _IN_2D)
        settings |= {key: int(value) for key in self.parameters() if (value := getattr(self, key))}
        return fixed_model({"name": "none"}, name="spectral", form="standing_waves", width=0, **settings)


class LearnedStandingWaves(Shipped, _OnTheLowBand):
    name = "learned_standing_waves"

    def shipped_name(self, system: LinearSystem) -> str:
        return f"helmholtz_{max(system.stencil.dim, 2)}d"
