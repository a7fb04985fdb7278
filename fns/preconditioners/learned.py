"""Trained models as methods: the shipped ones, and a user's."""

from dataclasses import replace
from typing import Any

from fns.correctors.cycle_weights import CycleWeights
from fns.models.files import shipped_model
from fns.models.model import Model
from fns.preconditioners.base import Cost, Estimate, Preconditioner, Tier
from fns.preconditioners.helmholtz.costs import passes_cost, why_not_waves
from fns.preconditioners.helmholtz.standing_waves import UnlearnedStandingWaves
from fns.preconditioners.linear_system import NO_GRID, LinearSystem
from fns.preconditioners.multigrid.cell_centred import CellCentredCycle, CellCentredMultigrid, is_five_point
from fns.preconditioners.multigrid.halving import can_coarsen
from fns.preconditioners.users import estimate_of
from fns.preconditioners.with_model import WithModel

_WORTH_A_NETWORK = 200_000
# Nanoseconds per entry of A, for the set-up of windows and for an iteration of each model.
_WINDOWS_SETUP = 28
_WINDOWS_ITERATION = {"convection": 25, "jumps": 14, "anisotropy": 9, "diffusion_2d": 8, "diffusion_3d": 8}
_WINDOWS_ITERATIONS = {"convection": 25, "jumps": 25, "anisotropy": 40}
_DIFFUSION_ITERATIONS, _PER_SHAPE_SPREAD, _WHERE_OTHERS_FAILED = 5, 100, 20
_FEWEST_POINTS, _MOST_POSITIVE_SHARE, _CHANGING_SHAPE = 64, 0.1, 0.15


class LearnedCellCentred(CellCentredMultigrid):
    """Cell-centred multigrid, with a network that sets the weights of its sweeps and coarse corrections."""

    name = "learned_cell_centred_multigrid"
    tier, replaces = Tier.LEARNED, CellCentredMultigrid

    def _shipped(self, system: LinearSystem) -> str:
        return f"cells_{len(system.facts.A.grid)}d"

    def model_for(self, system: LinearSystem) -> Model:
        return shipped_model(self._shipped(system))

    def estimate(self, system: LinearSystem) -> Estimate | str:
        if isinstance(plain := super().estimate(system), str):
            return plain
        if system.unknowns < _WORTH_A_NETWORK:
            return f"its network pays only from {_WORTH_A_NETWORK:,} unknowns"
        return replace(plain, label=f"learned ({self._shipped(system)})")

    def setup(self, system: LinearSystem) -> CellCentredCycle:
        cycle, corrector = super().setup(system), self.model_for(system).corrector
        assert isinstance(corrector, CycleWeights)
        corrector.tune(cycle)
        return cycle


class LearnedStandingWaves(WithModel):
    name = "learned_standing_waves"
    tier, replaces, symmetric = Tier.LEARNED, UnlearnedStandingWaves, False

    def _shipped(self, system: LinearSystem) -> str:
        return f"helmholtz_{max(len(system.facts.A.grid), 2)}d"

    def model_for(self, system: LinearSystem) -> Model:
        return shipped_model(self._shipped(system))

    def estimate(self, system: LinearSystem) -> Estimate | str:
        label = f"learned ({self._shipped(system)})"
        return why_not_waves(system) or self.running(system, passes_cost(system, 1.0), label=label)


class LearnedWindows(WithModel):
    """Windowed Fourier terms with deflation. They run on any device."""

    name = "learned_windows"
    tier = Tier.LEARNED

    def _shipped(self, system: LinearSystem) -> str:
        facts, A = system.facts, system.facts.stencil
        assert A is not None
        if not facts.symmetric:
            return "convection"
        if facts.has_jumps:
            return "jumps"
        turns = A.dim == 2 and len(A.offsets) > 5 and facts.shape_spread > _CHANGING_SHAPE
        return "anisotropy" if turns else f"diffusion_{max(A.dim, 2)}d"

    def model_for(self, system: LinearSystem) -> Model:
        return shipped_model(self._shipped(system))

    def estimate(self, system: LinearSystem) -> Estimate | str:
        facts, A = system.facts, system.facts.stencil
        if A is None:
            return NO_GRID
        if A.points < _FEWEST_POINTS or not (can_coarsen(A) and facts.elliptic):
            return "it needs a real elliptic stencil of radius one, with no periodic boundary and 64 points or more"
        if not facts.symmetric and facts.positive_share > _MOST_POSITIVE_SHARE:
            return "Gauss–Seidel diverges on central differences"
        name = self._shipped(system)
        iterations = _WINDOWS_ITERATIONS.get(name) or _DIFFUSION_ITERATIONS + _PER_SHAPE_SPREAD * facts.shape_spread
        # Its coarse grids join what a mask separates, and where cell-centred multigrid is left, it does no better.
        if facts.isolated_points or (system.on_host and is_five_point(A) and facts.symmetric):
            iterations += _WHERE_OTHERS_FAILED
        setup, iteration = (own * system.row_length for own in (_WINDOWS_SETUP, _WINDOWS_ITERATION[name]))
        return self.running(system, system.cost(setup, iteration, iterations), label=f"learned ({name})")


class GivenModel(WithModel):
    """The model of `model=`, or that of a user's method, which then gives the estimate."""

    def __init__(self, model: Model, label: str, owner: Preconditioner | None = None) -> None:
        self._model, self._owner, self.symmetric = model, owner, model.corrector.symmetric
        vars(self)["name"] = label

    def model_for(self, system: LinearSystem) -> Model:
        return self._model

    def estimate(self, system: LinearSystem) -> Any:
        if self._model.needs_grid and system.grid is None:
            return NO_GRID
        seconds = 1.0 if self._owner is None else estimate_of(self._owner, system)
        return seconds if isinstance(seconds, str) else self.running(system, Cost.about(seconds, self.name))


class GivenCycleWeights(LearnedCellCentred):
    """The compiled form of a model that only weighs cell-centred multigrid. It is tried before the general form."""

    def __init__(self, model: Model, label: str) -> None:
        self._model = model
        vars(self)["name"] = label

    def model_for(self, system: LinearSystem) -> Model:
        return self._model

    def estimate(self, system: LinearSystem) -> Estimate | str:
        plain = CellCentredMultigrid.estimate(self, system)
        return plain if isinstance(plain, str) else replace(plain, cost=Cost(0, 0, 1))


def forms_of(model: Model, label: str) -> list[Preconditioner]:
    """The methods for a model that runs alone."""
    is_cycle = isinstance(model.corrector, CycleWeights) and not model.smoother.smooths
    return [*([GivenCycleWeights(model, label)] if is_cycle else []), GivenModel(model, label)]
