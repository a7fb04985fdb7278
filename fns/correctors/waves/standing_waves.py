"""The form of `spectral` that the solver uses for waves: passes of Green's terms on the low band of standing modes.

The transform fits the sides, so waves reflect where they should. Each term is the damped Green's function of one
reference wavenumber, and one more term serves the sponge. Without networks, the windows are a soft partition by local
wavenumber. With them, one network sets each term's constants from a few statistics, and another corrects the windows.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from fns.correctors.pointwise_network import PointwiseNetwork
from fns.correctors.waves.standing_features import (
    FEATURES,
    STATISTICS,
    causes_of_damping,
    term_statistics,
    window_features,
)
from fns.correctors.waves.standing_rounds import Rounds
from fns.kernels.descent import descend, shortest_step
from fns.kernels.vectors import norm
from fns.operators.operator import Operator
from fns.preconditioners.helmholtz.medium import Medium
from fns.preconditioners.helmholtz.standing_band import StandingBand
from fns.preconditioners.helmholtz.standing_box import WaveBox
from fns.preconditioners.inverse import Approximation, Correction
from fns.runtime.compiling import along
from fns.smoothers.base import Smoother

# A grid this many radians of the wave across gets `passes` passes. Their number grows with the root of the path.
_PATH = 160.0
# With rounds, the band ends at this many times the largest wavenumber at most.
_NARROW_REACH = 1.4
# With a `reduction` to reach, the passes go on for up to this many times their number.
_PATIENCE = 6
# The share of a typical step that a linear H takes, which is short enough to converge in most media.
_CAUTION = 0.7
_CONSTANTS = {
    "log_causes": (-1.0, 0.5, -1.0, -1.75, -1.4, 0.0),
    "terms": (1.08, -0.1),  # the references' spread, and the logarithm of the windows' sharpness
    "sponge": (0.85, 0.05, 0.85),  # logarithms of the absorption at which its term takes over, its κ² and its damping
}


class _Terms(NamedTuple):
    """What a network adds to each term. Each is (terms, 1, …), and the sponge's term comes last."""

    shift: Tensor
    log_width: Tensor
    log_damping: Tensor
    # The weight of a second pole at the same place.
    second_real: Tensor
    second_imaginary: Tensor


_PER_TERM = len(_Terms._fields)


class StandingWaves(nn.Module):
    """The H for waves. `terms` counts the sponge's too, and a `width` of zero leaves out the networks.

    Each pass takes the step that leaves the least residual, so none can diverge. With a `reduction`, they go on until
    that share of the residual is left. With `linear`, their steps and their number are fixed.
    """

    linear = False

    def __init__(self, terms: int, width: int, passes: int, rounds: int = 0, reduction: float = 0.0) -> None:
        super().__init__()
        self.terms, self.passes, self.rounds, self.learned = terms, passes, rounds, width > 0
        self.reduction = reduction
        self.constants = nn.ParameterDict({name: torch.tensor(values) for name, values in _CONSTANTS.items()})
        if self.learned:
            self.term_network = PointwiseNetwork(STATISTICS, [width], _PER_TERM * terms)
            self.window_network = PointwiseNetwork(FEATURES, [width, width], 4 * terms + 1)

    def setup(self, A: Operator, smoother: Smoother) -> Correction:
        box = WaveBox(A)
        path = float(box.high) * max(box.squared.shape) / _PATH
        # A wide band saves iterations; a narrow one, time per pass.
        split = box.split(min(1.15 + 0.45 / path, _NARROW_REACH if self.rounds else 2.0))
        band, rounds = split.band, Rounds(split) if self.rounds else None
        squared = rounds.narrow_squared if rounds else band.coarsened(split.squared)
        medium = Medium(squared, split.cosine_laplacian, box.low, box.high)
        passes = max(round(self.passes * max(path, 0.5) ** 0.5), 1)
        solve, theta, windows = self._on_the_band(
            band, medium, split.laplacian[band.low].contiguous(), split.bending, box.loss, passes
        )
        outside = split.outside(squared.real.mean())
        count = "inner iterations" if self.reduction and not self.linear else f"{passes} inner iteration(s)"
        description = f"{count} of {self.terms} windowed wave terms on the low band"
        if rounds:
            solve = rounds.around(solve, self.rounds, outside, self.linear)
            band, description = rounds.wide, f"{self.rounds} × {description}"
        return Correction(
            *split.around(split.by_bands(solve, band, outside), description), theta, windows, scaled=False
        )

    def _on_the_band(
        self, band: StandingBand, medium: Medium, laplacian: Tensor, bending: Tensor, loss: Tensor, passes: int
    ) -> tuple[Approximation, Tensor, Tensor]:
        """Build G r = Σₖ pₖ ⊙ T⁻¹(ϑₖ ⊙ T(qₖ ⊙ r)), where ϑₖ = 1 / (λ − κₖ² − i εₖ), and the passes around it.

        Returns the approximate solve from and to the band's modes, ϑ and p, each (terms, *band.grid).
        """
        causes = causes_of_damping(band, medium, self.terms - 1, loss)
        statistics = term_statistics(medium, causes, bending) if self.learned else None
        terms = self._term_constants(statistics, causes, len(band.grid))
        places = self._reference_places(terms)
        poles, damping = self._poles(medium, terms, places, causes)
        theta = (laplacian - poles).reciprocal()
        in_sponge = self._share_of_the_sponge(medium, terms, damping, loss)
        windows = self._windows(medium, terms, places, in_sponge)
        potential = medium.squared + bending * medium.high**2
        if statistics is None:
            p = q = windows.to(theta.dtype)
        else:
            second_pole = poles.imag.abs() * medium.oriented(terms.second_real, terms.second_imaginary)
            theta = theta * (1 + theta * second_pole)
            features, roughness = window_features(band, medium, in_sponge, bending, statistics)
            learned = self.window_network(features)
            corrections = learned[1:].view(2, 2, *windows.shape)
            p, q = (medium.oriented(windows + real, imaginary) for real, imaginary in corrections)
            # What the band leaves out of a sharp edge changes the speed of the waves along it.
            potential = potential + learned[0] * roughness.square() * medium.span**2
        green = band.terms(p, theta, q)
        return _passes(band, green, laplacian, potential, passes, self.reduction, self.linear), theta, p

    def _term_constants(self, statistics: Tensor | None, like: Tensor, dim: int) -> _Terms:
        """Without the network they are all zero."""
        values = like.new_zeros(_PER_TERM * self.terms)
        if statistics is not None:
            values = self.term_network(statistics[:, None])[:, 0]
        return _Terms(*(along(part, 0, dim + 1) for part in values.chunk(_PER_TERM)))

    def _reference_places(self, terms: _Terms) -> Tensor:
        """Return where each κₖ lies in the medium's range, from 0 to 1. They start evenly spread."""
        count, extent = self.terms - 1, self.constants["terms"][0]
        steps = (torch.arange(count).to(terms.shift) - (count - 1) / 2).view_as(terms.shift[:-1])
        return 0.5 + (extent * steps + terms.shift[:-1]) / count

    def _poles(self, medium: Medium, terms: _Terms, places: Tensor, causes: Tensor) -> tuple[Tensor, Tensor]:
        """Return κₖ² + i εₖ for all terms, and εₖ without the sponge's."""
        _, sponge_squared, sponge_damping = self.constants["sponge"].exp()
        kappa, typical = medium.wavenumber_at(places), medium.kappa.square().mean()
        damping = kappa.abs() * (self.constants["log_causes"].exp() * causes).sum() * terms.log_damping[:-1].exp()
        real = torch.cat([kappa.square(), typical * sponge_squared * terms.shift[-1:].exp()])
        imaginary = torch.cat([damping, typical * sponge_damping * terms.log_damping[-1:].exp()])
        return medium.oriented(real, imaginary), damping

    def _share_of_the_sponge(self, medium: Medium, terms: _Terms, damping: Tensor, loss: Tensor) -> Tensor:
        """Its term takes over where the absorption, beyond the medium's own loss, exceeds the others' damping."""
        absorption = (medium.squared.imag.abs() - loss * medium.squared.real.abs()).clamp_min(0)
        onset = damping.mean() * self.constants["sponge"][0].exp() * terms.log_width[-1].exp()
        return (absorption / (absorption + onset)).clamp(1e-6, 1 - 1e-6)

    def _windows(self, medium: Medium, terms: _Terms, places: Tensor, in_sponge: Tensor) -> Tensor:
        """Return the roots of a partition of unity: a softmax in −(κ(x) − κₖ)², and the sponge's share."""
        sharpness = (self.terms - 1) * (self.constants["terms"][1] - terms.log_width[:-1]).exp()
        distances = (medium.place - places) * sharpness
        # The floor keeps denormal numbers, which are slow, out of the transforms.
        shares = torch.log_softmax(-distances.square(), 0).clamp_min(-20).exp()
        return torch.cat([shares * (1 - in_sponge), in_sponge[None]]).sqrt()


def _passes(
    band: StandingBand,
    terms: Approximation,
    laplacian: Tensor,
    potential: Tensor,
    count: int,
    reduction: float,
    linear: bool,
) -> Approximation:
    bend, step, adapts = band.multiplying_by(laplacian), None, reduction > 0 and not linear
    if linear:
        # Training leaves the size and phase of the terms open, so the step is taken from a trial on fixed noise.
        f, steps = torch.randn(1, *band.grid, generator=torch.Generator().manual_seed(0)).to(potential), []
        for _ in range(2 * count):
            direction = terms(f)
            image = bend(direction) - potential * direction
            steps.append(shortest_step(f, image))
            f = f - steps[-1] * image
        step = _CAUTION * torch.stack(steps).mean()

    def solve(spectrum: Tensor) -> Tensor:
        f = band.coarse.inverse(spectrum, overwrite=True)
        e = torch.zeros_like(f)
        goal = reduction * norm(f.detach()) if adapts else 0.0
        for done in range(count * (_PATIENCE if adapts else 1)):
            if adapts and done and norm(f.detach()) <= goal:
                break
            direction = terms(f)
            e, f = descend(e, f, direction, bend(direction), potential, step)
        return band.coarse.forward(e, overwrite=True)

    return solve
