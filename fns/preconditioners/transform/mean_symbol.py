"""The methods that divide by the symbol of the mean stencil."""

import math
from typing import Any

from fns.models.model import Model
from fns.preconditioners.base import Estimate, Tier
from fns.preconditioners.linear_system import NO_GRID, LinearSystem
from fns.preconditioners.transform.fast_diagonalisation import separable_fit
from fns.preconditioners.transform.symbol_inverse import Diagonalisation
from fns.preconditioners.with_model import WithModel, fixed_model

# Nanoseconds per unknown. A transform's are per axis.
_TRANSFORM_SETUP, _CAPACITANCE_SETUP, _TRANSFORM = 5, 70, 12
_MEAN_SETUP, _MEAN_ITERATION = 40, 15
_SMOOTHERS: dict[str, dict[str, Any]] = {
    "none": {"name": "none"},
    "jacobi": {"name": "jacobi", "sweeps": 2, "omega": 0.85, "safe": True},
    "gauss_seidel": {"name": "gauss_seidel", "sweeps": 2},
}
_SMOOTHING_PER_ENTRY = {"none": 0, "jacobi": 1.5, "gauss_seidel": 10}
# Iterations: at best, for each thing that the mean stencil leaves out, and where A is indefinite.
_FEWEST, _PER_LOG_CONTRAST_SQUARED, _PER_SHAPE_SPREAD, _MOST_FOR_ISOLATED_POINTS = 6, 3, 150, 100
_FOURTH_ORDER, _SEVERAL_COMPONENTS, _UNMATCHED_BOUNDARIES, _CONVECTION = 40, 200, 30, 20
_INDEFINITE, _INDEFINITE_FACTOR = 200, 10


def _diagonalisation(system: LinearSystem) -> Diagonalisation | None:
    A = system.facts.stencil
    return Diagonalisation(A) if A is not None and A.uniform else None


class FastTransform(WithModel):
    """A uniform stencil that the sine, cosine or Fourier transform diagonalises."""

    name = "fast_transform"
    tier = Tier.EXACT
    with_capacitance_matrix = False

    def model_for(self, system: LinearSystem) -> Model:
        return fixed_model(_SMOOTHERS["none"], name="analytic")

    def estimate(self, system: LinearSystem) -> Estimate | str:
        if (transform := system.remembered(_diagonalisation)) is None:
            return NO_GRID if system.grid is None else "the stencil varies"
        if not transform.fits:
            return "no transform fits this stencil with these boundaries"
        if transform.uses_capacitance_matrix != self.with_capacitance_matrix:
            return "a transform alone " + ("does not fit" if transform.uses_capacitance_matrix else "fits")
        A, iterations, exact = transform.A, 1, True
        if system.on_host and not (A.is_constant or self.with_capacitance_matrix):
            fit = system.remembered(separable_fit)
            exact = not isinstance(fit, str) and fit.exact and all(axis.side for axis in fit.axes.values())
            iterations = 2 if exact else _UNMATCHED_BOUNDARIES
        setup = _CAPACITANCE_SETUP if self.with_capacitance_matrix else _TRANSFORM_SETUP
        return self.running(system, system.cost(setup, _TRANSFORM * A.dim, iterations), exact)


class CapacitanceMatrix(FastTransform):
    """Any other uniform stencil with Dirichlet boundaries: the FFT, and a dense system on the boundary."""

    name = "capacitance_matrix"
    with_capacitance_matrix = True


class MeanSymbol(WithModel):
    """It is good while the stencil stays near its mean."""

    name = "mean_symbol"
    tier = Tier.ANALYTIC

    def _smoother(self, system: LinearSystem) -> str:
        facts = system.facts
        if facts.elliptic:
            return "jacobi" if facts.symmetric else "gauss_seidel"
        return "jacobi" if facts.nonzero_diagonal and not facts.A.uniform else "none"

    def model_for(self, system: LinearSystem) -> Model:
        return fixed_model(_SMOOTHERS[self._smoother(system)], name="analytic")

    def estimate(self, system: LinearSystem) -> Estimate | str:
        if (facts := system.facts).stencil is None:
            return NO_GRID
        iterations = _FEWEST + _PER_LOG_CONTRAST_SQUARED * math.log(max(facts.contrast, 1)) ** 2
        iterations += _PER_SHAPE_SPREAD * facts.shape_spread + min(facts.isolated_points, _MOST_FOR_ISOLATED_POINTS)
        if facts.elliptic:
            obstacles = (
                (_FOURTH_ORDER, facts.fourth_order and facts.relative_sums.real.max() < 1e-6),
                (_SEVERAL_COMPONENTS, facts.points is not None),
                # If a transform matched these boundaries, an exact method would be chosen.
                (_UNMATCHED_BOUNDARIES, facts.A.uniform and not facts.A.is_constant),
                (_CONVECTION, facts.real and not facts.symmetric),
            )
            iterations += sum(more for more, applies in obstacles if applies)
        else:
            iterations = _INDEFINITE + _INDEFINITE_FACTOR * iterations
        work = _MEAN_ITERATION + _SMOOTHING_PER_ENTRY[self._smoother(system)] * system.row_length
        return self.running(system, system.cost(_MEAN_SETUP, work, iterations))
