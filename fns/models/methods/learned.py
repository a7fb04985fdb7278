"""Trained models as methods: the shipped ones, and a user's."""

from dataclasses import replace

from fns.correctors.cycle_weights import CycleWeights
from fns.models.files import shipped_model
from fns.models.methods.adapter import WithModel
from fns.models.model import Model
from fns.preconditioners.linear_system import LinearSystem
from fns.preconditioners.method import Iteration, Method, Tier
from fns.preconditioners.multigrid.cell_centred import CellCentredCycle, CellCentredMultigrid
from fns.preconditioners.multigrid.halving import can_coarsen
from fns.preconditioners.users import UsersMethod

_FEWEST_POINTS = 64  # for the windows
_MOST_POSITIVE_SHARE = 0.1  # above this, an unsymmetric stencil has central differences
_CHANGING_SHAPE = 0.15  # above this spread of the stencil's shape, an anisotropy turns


class Shipped(Method):
    """A method that runs one of the shipped models."""

    tier = Tier.LEARNED

    def shipped_name(self, system: LinearSystem) -> str:
        raise NotImplementedError

    def model_for(self, system: LinearSystem) -> Model:
        return shipped_model(self.shipped_name(system))

    def iteration(self, system: LinearSystem) -> Iteration:
        return replace(super().iteration(system), label=f"learned ({self.shipped_name(system)})")


class LearnedCellCentred(Shipped, CellCentredMultigrid):
    """Cell-centred multigrid, with a network that sets the weights of its sweeps and coarse corrections."""

    name = "learned_cell_centred_multigrid"

    def shipped_name(self, system: LinearSystem) -> str:
        return f"cells_{system.stencil.dim}d"

    def setup(self, system: LinearSystem) -> CellCentredCycle:
        cycle, corrector = super().setup(system), self.model_for(system).corrector
        assert isinstance(corrector, CycleWeights)
        corrector.tune(cycle)
        return cycle


class LearnedWindows(Shipped, WithModel):
    """Windowed Fourier terms with deflation. They run on any device."""

    name = "learned_windows"
    passes = 10
    transforms = 2

    def shipped_name(self, system: LinearSystem) -> str:
        facts, A = system.facts, system.stencil
        if not facts.symmetric:
            return "convection"
        if facts.has_jumps:
            return "jumps"
        anisotropy_turns = A.dim == 2 and len(A.offsets) > 5 and facts.shape_spread > _CHANGING_SHAPE
        return "anisotropy" if anisotropy_turns else f"diffusion_{max(A.dim, 2)}d"

    def unmet_need(self, system: LinearSystem) -> str | None:
        facts, A = system.facts, system.stencil
        if A.unknowns < _FEWEST_POINTS or not (can_coarsen(A) and facts.elliptic):
            return "it needs a real elliptic stencil of radius one, with no periodic boundary and 64 points or more"
        if not facts.symmetric and facts.positive_share > _MOST_POSITIVE_SHARE:
            return "Gauss–Seidel diverges on central differences"
        return None


class GivenModel(WithModel):
    """The model of `model=`, or that of a user's method, which then gives the estimate."""

    tier = Tier.USERS

    def __init__(self, model: Model, label: str, owner: UsersMethod | None = None) -> None:
        self._model, self._owner, self.symmetric = model, owner, model.corrector.symmetric
        vars(self).update(name=label, needs_grid=model.needs_grid)

    def model_for(self, system: LinearSystem) -> Model:
        return self._model

    def unmet_need(self, system: LinearSystem) -> str | None:
        return None if self._owner is None else self._owner.unmet_need(system)

    def stated_seconds(self, system: LinearSystem) -> float:
        return 1.0 if self._owner is None else self._owner.stated_seconds(system)


class GivenCycleWeights(LearnedCellCentred):
    """The compiled form of a model that only weighs cell-centred multigrid. It is tried before the general form."""

    def __init__(self, model: Model, label: str) -> None:
        self._model = model
        vars(self)["name"] = label

    def model_for(self, system: LinearSystem) -> Model:
        return self._model

    def iteration(self, system: LinearSystem) -> Iteration:
        return replace(super().iteration(system), label=None)


def forms_of(model: Model, label: str) -> list[Method]:
    """Return the methods for a model that runs alone, in the order in which they are tried."""
    is_cycle = isinstance(model.corrector, CycleWeights) and not model.smoother.smooths
    return [*([GivenCycleWeights(model, label)] if is_cycle else []), GivenModel(model, label)]
