"""Waves in 2D with the low band solved directly, so that it matters little how long they stay in the grid."""

import math

import torch
from torch import Tensor

from fns.correctors.base import add
from fns.errors import Unsuitable
from fns.kernels.compiling import host
from fns.kernels.vectors import multiply
from fns.operators.operator import Operator
from fns.preconditioners.base import Estimate, Preconditioner, Tier
from fns.preconditioners.helmholtz.band_factors import factored
from fns.preconditioners.helmholtz.band_stencil import band_stencil
from fns.preconditioners.helmholtz.costs import wave_cost, why_not_waves
from fns.preconditioners.helmholtz.standing_box import WaveBox
from fns.preconditioners.inverse import Approximation, TorchInverse
from fns.preconditioners.linear_system import LinearSystem
from fns.preconditioners.with_model import model_precision

# A band with a larger share of the points would be a direct solve of the whole in all but name.
LARGEST_SHARE = 0.4
# In wavelengths. A wider one saves no iterations here.
_SPONGE = 0.7
# Nanoseconds per unknown: on the full grid, and on the band for each of its points.
_SETUP, _ITERATION, _FACTORING, _SUBSTITUTING = 45, 11, 33, 85
_ITERATIONS, _PER_ROUGHNESS = 5, 20


def band_edge(roughness: float) -> float:
    """Over the largest wavenumber. Sharp edges in the medium scatter into modes that a narrow band lacks."""
    return min(max(1.45 + 3.6 * roughness, 1.5), 2.8)


def factored_band(A: Operator, edge: float) -> tuple[Approximation, str]:
    """An approximate inverse of A, and its description."""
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
    # The second step also mends the band's modes that are far from resonance, where the stencil is rough.
    relax = outside * (laplacian - 1).clamp(0, 1)
    from_residual, from_error = relax * gain, 1 - relax * split.laplacian

    def solve(r: Tensor) -> Tensor:
        rest = multiply(r, from_residual)
        e = first(r)
        pulled = T.forward(multiply(T.inverse(e), potential, overwrite=True), overwrite=True)
        return add(add(rest, multiply(pulled, relax, overwrite=True)), multiply(e, from_error, overwrite=True))

    return split.around(solve, f"the low band by sparse LU on {share:.0%} as many points")


class FactoredBand(Preconditioner):
    name = "factored_band"
    tier = Tier.UNLEARNED

    def estimate(self, system: LinearSystem) -> Estimate | str:
        facts = system.facts
        if reason := why_not_waves(system):
            return reason
        if len(facts.A.grid) != 2 or not system.on_host:
            return "it runs only in 2D and on the CPU"
        if (share := (band_edge(facts.roughness) * facts.wavenumber / math.pi) ** 2) > LARGEST_SHARE:
            return "the waves are too short for a much coarser grid"
        setup = _SETUP + _FACTORING * share * (share * system.unknowns) ** (1 / 3)
        iteration, iterations = _ITERATION + _SUBSTITUTING * share, _ITERATIONS + _PER_ROUGHNESS * facts.roughness
        return Estimate(wave_cost(system, setup, iteration, iterations), precision=model_precision(facts))

    def setup(self, system: LinearSystem) -> TorchInverse:
        facts = system.facts
        assert facts.stencil is not None
        A = facts.stencil.in_precision(torch.float64 if system.linear else model_precision(facts))
        return TorchInverse(*factored_band(A, band_edge(facts.roughness)))
