"""What the methods on the low band of standing waves share: their condition, and the cost of a PML."""

import math

from fns.preconditioners.base import Cost
from fns.preconditioners.helmholtz.pml import PML
from fns.preconditioners.linear_system import NO_GRID, LinearSystem
from fns.preconditioners.transform.fast_diagonalisation import find_patch, separable_fit

# A box that stands out may hold a metal or a large jump in density, which only a patch takes in its stride.
_BESIDE_A_PATCH = 3
# The terms take the coefficient under the derivative for smooth, which holds up to about this contrast.
_MILD_DENSITY = 3
# For a PML. In 3D: nanoseconds per unknown for set-up and iteration, and two factors on the iterations.
_PML_SETUP_3D, _PML_ITERATION_3D, _PML_SLOWDOWN_3D, _BODIES_IN_THE_PML = 60, 70, 2, 3
# In 2D: the sponge's factor on an iteration, the nanoseconds of one more product, and those per point of the frame.
_SPONGE, _PRODUCT, _FRAME_SOLVE, _FRAME_SETUP, _PML_SLOWDOWN_2D = 1.3, 5, 75, 1700, 1.4
# For inner iterations: nanoseconds per unknown, and of Python.
_SETUP, _OUTSIDE_THE_BAND, _ON_THE_BAND, _PYTHON = 55, 12, 38, 6e5
# Paths in radians: the one for which `_ON_THE_BAND` holds, and those over which a medium and its edges make waves hard.
_USUAL_PATH, _LONG_PATH, _SCATTERING_PATH = 320, 1500, 35
_LARGEST_WAVENUMBER, _LEAST_TRAPPING, _SMOOTH_TRAPPING, _LEAST_HARDNESS, _MOST_HARDNESS = 2.3, 2.2, 0.04, 0.5, 30
_ITERATIONS = 5


def why_not_waves(system: LinearSystem) -> str | None:
    facts = system.facts
    if facts.stencil is None:
        return NO_GRID
    if not (facts.oscillatory and facts.absorbing_sides):
        return "A is no complex wave operator with absorbing boundaries"
    return "the stencil is uniform" if facts.A.uniform else None


def _find_pml(system: LinearSystem) -> PML | None:
    return None if system.facts.stencil is None else PML.of(system.facts.stencil)


def wave_cost(system: LinearSystem, setup: float, iteration: float, iterations: float) -> Cost:
    """With the step for a PML, if there is one."""
    if not isinstance(system.remembered(find_patch), str):
        iterations *= _BESIDE_A_PATCH
    iterations *= max(system.facts.density_contrast / _MILD_DENSITY, 1) ** 2
    if (pml := system.remembered(_find_pml)) is None:
        return system.cost(setup, iteration, iterations)
    if pml.A.dim == 3:
        fit = system.remembered(separable_fit)
        iterations *= _BODIES_IN_THE_PML if not isinstance(fit, str) and pml.holds_bodies(fit) else 1
        return system.cost(setup + _PML_SETUP_3D, iteration + _PML_ITERATION_3D, _PML_SLOWDOWN_3D * iterations)
    frame = system.unknowns - math.prod(part.stop - part.start for part in pml.inner)
    iteration = _SPONGE * iteration + _PRODUCT + _FRAME_SOLVE * frame / system.unknowns
    return system.cost(setup, iteration, _PML_SLOWDOWN_2D * iterations, _FRAME_SETUP * frame)


def passes_cost(system: LinearSystem, factor: float) -> Cost:
    """An inner iteration carries a wave only a short way, so slow bodies and sharp edges, which trap it, cost more."""
    facts = system.facts
    path = facts.wavenumber * max(facts.A.grid)
    trapped = max(facts.trapping, _LEAST_TRAPPING) ** 1.5 * (
        _SMOOTH_TRAPPING + facts.roughness * path / _SCATTERING_PATH
    )
    hardness = min(_LEAST_HARDNESS + path / _LONG_PATH + trapped, _MOST_HARDNESS)
    band = _ON_THE_BAND * min(facts.wavenumber, _LARGEST_WAVENUMBER) ** 2 * (path / _USUAL_PATH) ** 0.5
    iteration = _OUTSIDE_THE_BAND + factor * (band + _PYTHON / system.unknowns) * hardness**0.65
    if len(facts.A.grid) == 3:  # with few points per wavelength, the band is most of the grid
        iteration *= max(facts.wavenumber, 1) ** 4
    return wave_cost(system, _SETUP, iteration, max(_ITERATIONS * hardness**0.5, 2 * facts.trapping))
