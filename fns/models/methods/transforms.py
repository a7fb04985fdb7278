"""The methods that divide by the symbol of the mean stencil."""

from dataclasses import dataclass, replace

from fns.models.methods.adapter import WithModel, fixed_model
from fns.models.model import Model
from fns.preconditioners.linear_system import LinearSystem
from fns.preconditioners.method import Iteration, Tier, parameter
from fns.preconditioners.transform.fast_diagonalisation import separable_fit
from fns.preconditioners.transform.symbol_inverse import Diagonalisation


def _diagonalisation(system: LinearSystem) -> Diagonalisation | None:
    return Diagonalisation(system.stencil) if system.stencil.uniform else None


def has_transform_boundaries(system: LinearSystem) -> bool:
    """Return whether the boundary rows of a uniform stencil are a transform's own.

    Off the CPU, they are taken to be.
    """
    if system.facts.A.is_constant or not system.on_host:
        return True
    fit = system.remembered(separable_fit)
    return fit is not None and fit.exact and not fit.dense_length


class FastTransform(WithModel):
    """The method for a uniform stencil that the sine, cosine or Fourier transform diagonalises."""

    name = "fast_transform"
    tier = Tier.ANALYTIC
    transforms = 1.0
    with_capacitance_matrix = False

    def model_for(self, system: LinearSystem) -> Model:
        return fixed_model({"name": "none"}, name="analytic")

    def unmet_need(self, system: LinearSystem) -> str | None:
        if (transform := system.remembered(_diagonalisation)) is None:
            return "the stencil varies"
        if not transform.fits:
            return "no transform fits this stencil with these boundaries"
        if transform.uses_capacitance_matrix != self.with_capacitance_matrix:
            return "a transform alone " + ("does not fit" if transform.uses_capacitance_matrix else "fits")
        return None

    def iteration(self, system: LinearSystem) -> Iteration:
        exact = self.with_capacitance_matrix or has_transform_boundaries(system)
        return replace(super().iteration(system), exact=exact)


class CapacitanceMatrix(FastTransform):
    """The method for other uniform stencils with Dirichlet sides: the FFT, and a dense system on the boundary."""

    name = "capacitance_matrix"
    transforms = 2.0
    with_capacitance_matrix = True


@dataclass(frozen=True)
class MeanSymbol(WithModel):
    """Division by the symbol of the mean stencil, which is good while the stencil stays near its mean."""

    name = "mean_symbol"
    tier = Tier.ANALYTIC
    passes = 5
    transforms = 1

    sweeps: int = parameter(2, "sweeps of Jacobi or Gauss–Seidel before and after the transform", low=1, high=8)

    def model_for(self, system: LinearSystem) -> Model:
        facts, sweeps = system.facts, int(self.sweeps)
        if facts.elliptic and not facts.symmetric:
            return fixed_model({"name": "gauss_seidel", "sweeps": sweeps}, name="analytic")
        if facts.elliptic or (facts.nonzero_diagonal and not facts.A.uniform):
            return fixed_model({"name": "jacobi", "sweeps": sweeps, "omega": 0.85, "safe": True}, name="analytic")
        return fixed_model({"name": "none"}, name="analytic")
