"""The learned corrector H r = Σₖ pₖ ⊙ T⁻¹(ϑₖ ⊙ T(qₖ ⊙ r)), in the form that suits the equation."""

import copy
from typing import Any

from fns.correctors.base import Corrector
from fns.correctors.learned_multiplier import LearnedMultiplier
from fns.correctors.superseded.green_terms import FullGridWaves
from fns.correctors.superseded.passes import BandWaves
from fns.correctors.waves.standing_waves import StandingWaves
from fns.correctors.windows.deflated import DeflatedWindows
from fns.errors import require
from fns.operators.operator import Operator
from fns.preconditioners.inverse import Correction
from fns.preconditioners.multigrid.halving import can_coarsen
from fns.registry import require_choice, require_count, require_number
from fns.smoothers.base import Smoother
from fns.structure.facts import Facts

# As in the shipped model for 2D waves.
_STANDING_WAVES = {"terms": 6, "passes": 3, "rounds": 2}


class Spectral(Corrector):
    """Our H, made of Fourier terms.

    `form` is "multiplier" for constant stencils, "windows" for variable elliptic ones, or "standing_waves". That is for
    Helmholtz, and has superseded "waves". Training also takes "auto", and puts the form that suits the equation in its
    place.
    """

    name = "spectral"
    any_precision = True

    def __init__(
        self,
        form: str = "multiplier",
        terms: int = 1,
        width: int = 16,
        halvings: int = 2,
        passes: int = 0,
        rounds: int = 0,
        reduction: float = 0.0,
    ) -> None:
        super().__init__()
        require_choice("corrector.form", form, ("multiplier", "windows", "waves", "standing_waves"))
        standing, waves = form == "standing_waves", form.endswith("waves")
        require_count("corrector.terms", terms, 1 + standing, 1 if form == "multiplier" else 32)
        require_count("corrector.width", width, 1 - standing, 256)
        require_count("corrector.halvings", halvings, 1, 6)
        require_count("corrector.passes", passes, int(standing), 32)
        require(waves or not passes, "corrector.passes applies only to the forms for waves; leave it at 0")
        require_count("corrector.rounds", rounds, 0, 32)
        require_number("corrector.reduction", reduction, -1e-9, 0.9)
        require(standing or not reduction, "corrector.reduction applies only to form=standing_waves; leave it at 0")
        # The forms with passes size their bands to each medium, so they take one system at a time.
        self.batched = True if form == "multiplier" else False if waves and passes else "all"
        self.multilevel = form == "windows"
        self.symmetric = not waves
        self.form: LearnedMultiplier | DeflatedWindows | FullGridWaves | BandWaves | StandingWaves
        if form == "multiplier":
            self.form = LearnedMultiplier(width)
        elif form == "windows":
            self.form = DeflatedWindows(terms, width, halvings)
        elif standing:
            self.form = StandingWaves(terms, width, passes, rounds, reduction)
        else:
            self.form = BandWaves(terms, width, passes) if passes else FullGridWaves(terms, width)

    @classmethod
    def settings_for(cls, settings: dict[str, Any], A: Operator) -> dict[str, Any]:
        if settings.get("form", "auto") != "auto":
            return settings
        facts = Facts(A)
        if facts.oscillatory and facts.absorbing_sides:
            # One term and no passes are the defaults for every form, and this one cannot run with them.
            is_unset = settings.get("terms", 1) == 1 and not settings.get("passes")
            needed = (
                _STANDING_WAVES
                if is_unset
                else {"terms": max(settings.get("terms", 1), 2), "passes": settings.get("passes") or 3}
            )
            return {**settings, "form": "standing_waves", **needed}
        return {**settings, "form": "windows" if can_coarsen(A) and facts.elliptic and not A.uniform else "multiplier"}

    def without_networks(self) -> "Spectral | None":
        if isinstance(form := self.form, StandingWaves):
            return Spectral("standing_waves", form.terms, 0, 2, form.passes, form.rounds, form.reduction)
        if not isinstance(form, DeflatedWindows):
            return None
        other = copy.deepcopy(self)
        vars(other.form)["deflation_only"] = True
        return other

    def linearised(self) -> "Spectral":
        if not isinstance(self.form, StandingWaves):
            return self
        other = copy.deepcopy(self)
        vars(other.form)["linear"] = True
        return other

    def setup(self, A: Operator, smoother: Smoother) -> Correction:
        return self.form.setup(A, smoother)
