"""Waves in 2D with the low band solved directly, so that it matters little how long they stay in the grid."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from fns.errors import Unsuitable
from fns.kernels.vectors import add, multiply
from fns.operators.operator import Operator
from fns.preconditioners.direct.factors import planar_effort
from fns.preconditioners.helmholtz.band_factors import factored
from fns.preconditioners.helmholtz.band_stencil import band_stencil
from fns.preconditioners.helmholtz.standing_box import WaveBox, why_not_waves
from fns.preconditioners.inverse import Approximation, TorchInverse
from fns.preconditioners.linear_system import LinearSystem
from fns.preconditioners.method import Iteration, Method, parameter
from fns.preconditioners.precision import tensor_precision
from fns.preconditioners.work import Effort, Work
from fns.runtime.compiling import host

# A band with a larger share of the points would be a direct solve of the whole in all but name.
LARGEST_SHARE = 0.4
# In wavelengths. A wider one saves no iterations here.
_SPONGE = 0.7
_TRANSFORMS = 3  # round trips on the full grid in one iteration


def band_edge(roughness: float) -> float:
    """Return the band's edge over the largest wavenumber. Sharp media scatter into modes that a narrow band lacks."""
    return min(max(1.45 + 3.6 * roughness, 1.5), 2.8)


def factored_band(A: Operator, edge: float) -> tuple[Approximation, str]:
    """Return an approximate inverse of A, and its description."""
    box = WaveBox(A, _SPONGE)
    split = box.split(edge)
    band, top, T = split.band, box.high**2, split.band.fine
    if (share := math.prod(band.grid) / math.prod(T.grid)) > LARGEST_SHARE:
        raise Unsuitable("its waves are too short for a coarser grid")
    squared = band.from_amplitudes(band.amplitudes(split.squared))
    laplacian, least = split.laplacian[None] / top, float(box.low**2 / top)
    columns, mass = band_stencil(band, laplacian[0][band.low], squared / top + split.bending, least)
    factors, mass = factored(host(columns), band.coarse.sides), mass / top

    def solve_band(spectrum: Tensor) -> Tensor:
        f = band.coarse.inverse(spectrum * mass, overwrite=True)
        return band.coarse.forward(factors.with_gradient(f), overwrite=True)

    outside = split.outside(squared.real.mean())
    first, gain, potential = split.by_bands(solve_band, band, outside), split.gain, split.squared[None]
    # The second step also corrects the band's modes that are far from resonance, where the stencil is rough.
    relax = outside * (laplacian - 1).clamp(0, 1)
    from_residual, from_error = relax * gain, 1 - relax * split.laplacian

    def solve(r: Tensor) -> Tensor:
        rest = multiply(r, from_residual)
        e = first(r)
        pulled = T.forward(multiply(T.inverse(e), potential, overwrite=True), overwrite=True)
        return add(add(rest, multiply(pulled, relax, overwrite=True)), multiply(e, from_error, overwrite=True))

    return split.around(solve, f"the low band by sparse LU on {share:.0%} as many points")


@dataclass(frozen=True)
class FactoredBand(Method):
    name = "factored_band"
    needs_grid = True

    edge: float | None = parameter(None, "the band's edge over the largest wavenumber", low=1.2, high=4.0)

    def _edge(self, system: LinearSystem) -> float:
        return self.edge or band_edge(system.facts.roughness)

    def _share(self, system: LinearSystem) -> float:
        return (self._edge(system) * system.facts.wavenumber / math.pi) ** 2

    def unmet_need(self, system: LinearSystem) -> str | None:
        if reason := why_not_waves(system.facts):
            return reason
        if system.stencil.dim != 2:
            return "it runs only in 2D"
        return "the waves are too short for a much coarser grid" if self._share(system) > LARGEST_SHARE else None

    def effort(self, system: LinearSystem) -> Effort:
        band = planar_effort(self._share(system) * system.unknowns)
        transforms = Work(transformed=2 * _TRANSFORMS * system.unknowns)
        return Effort(band.setup + transforms, band.iteration + transforms)

    def iteration(self, system: LinearSystem) -> Iteration:
        return Iteration(precision=tensor_precision(system.facts))

    def setup(self, system: LinearSystem) -> TorchInverse:
        A = system.stencil.in_precision(torch.float64 if system.linear else tensor_precision(system.facts))
        return TorchInverse(*factored_band(A, self._edge(system)))
