"""The form of `spectral` that the solver uses for waves: passes of Green's terms on the low band of standing modes.

The transform fits the sides, so waves reflect where they should. Each term is the damped Green's function of one
reference wavenumber, and one more term serves the sponge. Without networks, the windows are a soft partition by local
wavenumber. With them, one network sets each term's constants from a few statistics, and another corrects the windows.
"""

import math

import torch
from torch import Tensor, nn

from fns import transforms
from fns.correctors.base import Approximation, Correction
from fns.correctors.pointwise_network import PointwiseNetwork
from fns.correctors.separable.sides import find_sides
from fns.correctors.waves.matched_layers import MatchedLayers
from fns.correctors.waves.medium import Medium, scale_and_wavenumber, turns_per_point, typical_row, wavenumber_range
from fns.correctors.waves.standing_band import StandingBand
from fns.kernels.compiling import along
from fns.kernels.descent import descend
from fns.kernels.vectors import multiply
from fns.kernels.windows import gather, padding, spread
from fns.operators.operator import Operator
from fns.smoothers.base import Smoother

# A grid this many radians of the wave across gets `passes` passes. Their number grows with the root of the path.
_PATH = 160.0
_FIXED_STEP = 0.7
# Blur widths in radians of the wave, so that features mean the same at any resolution.
_BLURS = (1.0, 3.0, 9.0)
_BINS, _STATISTICS, _FEATURES = 6, 12, 7 + 2 * len(_BLURS)
# Per term: its place, the logarithms of its width and of its damping, and a second pole's complex weight.
_PER_TERM = 5
_CONSTANTS = {
    "log_causes": (-1.0, 0.5, -1.0, -1.75, -1.4, 0.0),
    "terms": (1.08, -0.1),  # the references' spread, and the logarithm of the windows' sharpness
    "sponge": (0.85, 0.05, 0.85),  # logarithms of the absorption at which its term takes over, its κ² and its damping
}


class StandingWaves(nn.Module):
    """`terms` counts the sponge's too. A `width` of zero leaves out the networks.

    Each pass takes the step that leaves the least residual, so none can diverge; with `linear`, a fixed one.
    """

    linear = False

    def __init__(self, terms: int, width: int, passes: int) -> None:
        super().__init__()
        self.terms, self.passes, self.learned = terms, passes, width > 0
        self.constants = nn.ParameterDict({name: torch.tensor(values) for name, values in _CONSTANTS.items()})
        if self.learned:
            self.term_network = PointwiseNetwork(_STATISTICS, [width], _PER_TERM * terms)
            self.window_network = PointwiseNetwork(_FEATURES, [width, width], 4 * terms + 1)

    def setup(self, A: Operator, smoother: Smoother) -> Correction:
        A = A.per_point()
        scales, squared = scale_and_wavenumber(A)
        row, scale = typical_row(A, scales), scales[0]
        sides = find_sides(A, row, scales)
        layers, thinned = MatchedLayers.of(A), (slice(None, None, 2),) * A.dim
        low, high, loss = wavenumber_range((squared if layers is None else squared[layers.inner])[thinned])
        if layers is not None:
            margins = layers.margins(float(low))
            scale, squared = layers.extended(scale, margins), layers.in_sponge(squared, margins)
        grid = tuple(squared.shape)
        sides, box = _fastest_sides(squared, sides)
        scale, squared = (_continued(field, box) for field in (scale, squared))
        path = float(high) * max(box) / _PATH
        angles = (_reach(path) * turns_per_point(A, row, float(high))).nan_to_num(math.pi).clamp_max(math.pi)
        band = StandingBand(sides, box, angles.tolist())
        cosine_laplacian = band.laplacian(row, A.offsets, cosines=True)
        root, squared, bending = _without_scale(band, cosine_laplacian / high**2, scale, squared)
        medium = Medium(band.coarsened(squared), cosine_laplacian, low, high)
        laplacian = band.laplacian(row, A.offsets)
        passes = max(round(self.passes * max(path, 0.5) ** 0.5), 1)
        solve_band, theta, windows = self._passes(band, medium, laplacian[band.low].contiguous(), bending, loss, passes)
        # Nothing resonates outside the band. The bound keeps the multiplier finite inside, where it is not used.
        outside = (laplacian - medium.squared.real.mean()).clamp_min(0.1 * high**2).reciprocal()[None]
        root = transforms.crop_to(root, grid).contiguous()

        def apply(r: Tensor) -> Tensor:
            spectrum = band.fine.forward(spread(r, root, box)[:, 0], overwrite=True)
            solved = solve_band(spectrum[band.low].clone(memory_format=torch.contiguous_format))
            spectrum = multiply(spectrum, outside, overwrite=True)
            spectrum[band.low] = solved
            return gather(band.fine.inverse(spectrum, overwrite=True)[:, None], root)

        description = f"{passes} pass{'es' * (passes > 1)} of {self.terms} windowed wave terms on the low band"
        if layers is not None:
            return Correction(*layers.around(apply, description, squared, margins), theta, windows, scaled=False)
        return Correction(apply, description, theta, windows, scaled=False)

    def _passes(
        self, band: StandingBand, medium: Medium, laplacian: Tensor, bending: Tensor, loss: Tensor, passes: int
    ) -> tuple[Approximation, Tensor, Tensor]:
        """The approximate solve from and to the band's modes, and the multipliers and windows behind it."""
        count, dim, T = self.terms - 1, len(band.grid), band.coarse
        causes = _causes_of_damping(band, medium, count, loss)
        own = causes.new_zeros(_PER_TERM * self.terms)
        if self.learned:
            statistics = _statistics(medium, causes, bending)
            own = self.term_network(statistics[:, None])[:, 0]
        shift, log_width, log_damping, *pole = (along(v, 0, dim + 1) for v in own.chunk(_PER_TERM))
        (extent, log_sharpness), (onset, sponge_squared, sponge_damping) = (
            self.constants["terms"],
            self.constants["sponge"].exp(),
        )
        places = along(torch.arange(count).to(causes) - (count - 1) / 2, 0, dim + 1)
        places = 0.5 + (extent * places + shift[:-1]) / count
        reference = medium.wavenumber_at(places)
        damping = reference.abs() * (self.constants["log_causes"].exp() * causes).sum() * log_damping[:-1].exp()
        typical = medium.kappa.square().mean()
        poles = medium.oriented(
            torch.cat([reference.square(), typical * sponge_squared * shift[-1:].exp()]),
            torch.cat([damping, typical * sponge_damping * log_damping[-1:].exp()]),
        )
        theta = (laplacian - poles).reciprocal()

        offsets = (medium.place - places) * (count * (log_sharpness - log_width[:-1]).exp())
        absorbed = (medium.squared.imag.abs() - loss * medium.squared.real.abs()).clamp_min(0)
        absorbed = (absorbed / (absorbed + damping.mean() * onset * log_width[-1].exp())).clamp(1e-6, 1 - 1e-6)
        # The floor keeps denormal numbers, which are slow, out of the transforms.
        shares = torch.log_softmax(-offsets.square(), 0).clamp_min(-20).exp()
        shares = torch.cat([shares * (1 - absorbed), absorbed[None]]).sqrt()
        potential = medium.squared + bending * medium.high**2
        if self.learned:
            theta = theta * (1 + theta * (poles.imag.abs() * medium.oriented(*pole)))
            features, roughness = _features(band, medium, absorbed, bending, statistics)
            learned = self.window_network(features)
            p, q = (
                medium.oriented(shares + real, imaginary) for real, imaginary in learned[1:].view(2, 2, *shares.shape)
            )
            # What the band leaves out of a sharp edge changes the speed of the waves along it.
            potential = potential + learned[0] * roughness.square() * medium.span**2
        else:
            p = q = shares.to(theta.dtype)

        bend = band.multiplying_by(laplacian)

        def solve_band(spectrum: Tensor) -> Tensor:
            f = T.inverse(spectrum, overwrite=True)
            e = torch.zeros_like(f)
            for _ in range(passes):
                direction = band.terms(p, theta, q, f)
                e, f = descend(e, f, direction, bend(direction), potential, _FIXED_STEP if self.linear else None)
            return T.forward(e, overwrite=True)

        return solve_band, theta, p


def _reach(path: float) -> float:
    """The band's edge over the largest wavenumber. A wide band saves iterations; a narrow one, time per pass."""
    return min(1.15 + 0.45 / path, 2.0)


def _fastest_sides(squared: Tensor, sides: tuple[str, ...]) -> tuple[tuple[str, ...], tuple[int, ...]]:
    """Where both ends of an axis absorb, moving its walls costs an iteration or two, and a slow transform more."""
    chosen = []
    for axis, (side, n) in enumerate(zip(sides, squared.shape, strict=True)):
        ends = squared.movedim(axis, 0)[:: n - 1]
        absorbs = bool((ends.imag.abs() > 0.3 * ends.real.abs()).float().mean() > 0.9)
        fits = side == "dirichlet" and transforms.fast_length(n + 1) == n + 1
        closed = side if "neumann" in side else "wall"
        chosen.append(
            (closed, transforms.fast_length(n)) if (absorbs and not fits) or side == "periodic" else (side, n)
        )
    return tuple(side for side, _ in chosen), tuple(n for _, n in chosen)


def _continued(field: Tensor, box: tuple[int, ...]) -> Tensor:
    return field if field.shape == box else nn.functional.pad(field[None], padding(field.shape, box), "replicate")[0]


def _without_scale(band: StandingBand, laplacian: Tensor, scale: Tensor, squared: Tensor) -> tuple[Tensor, ...]:
    """1/√a (1, *grid), κ², and on the band −Δ√a/√a, with which −∇·a∇ is √a (−Δ − that) √a (Liouville).

    a is the scale without what the band cannot hold. `laplacian` and the last result are in units of the largest κ².
    """
    smallest, largest = torch.aminmax(scale)
    if largest < 1.01 * smallest:
        return scale.rsqrt()[None], squared, torch.zeros_like(laplacian)
    modes = band.fine_cosines.forward(scale.log() / 2)[band.low] * (laplacian * -0.5).clamp_min(-30).exp()
    logs = band.fine_cosines.inverse(nn.functional.pad(modes, padding(band.grid, band.fine.grid)))
    coarse = band.cosines.inverse(modes * (modes.numel() / scale.numel()) ** 0.5)
    coarse = (coarse - coarse.mean()).exp()
    root = (-logs).exp()
    return (
        root[None],
        squared * (scale * root.square()),
        band.cosines.inverse(band.cosines.forward(coarse) * laplacian) / coarse,
    )


def _causes_of_damping(band: StandingBand, medium: Medium, count: int, loss: Tensor) -> Tensor:
    """The references' spacing, the box, waves that graze a side, the medium's gradient in two norms, and its loss."""
    slopes = [
        medium.kappa.diff(dim=axis).abs() * (m / n)
        for axis, (m, n) in enumerate(zip(band.grid, band.fine.grid, strict=True))
    ]
    mean, square = (torch.stack([slope.pow(power).mean() for slope in slopes]).sum() + 1e-12 for power in (1, 2))
    n, high = max(band.fine.grid), medium.high
    return torch.stack(
        [medium.span / count, high.new_tensor(1 / n), (high / n).sqrt(), mean.sqrt(), square**0.25, loss * high]
    )


def _statistics(medium: Medium, causes: Tensor, bending: Tensor) -> Tensor:
    """The causes of damping beside the largest κ, and how κ is shared out over its range."""
    sample = medium.place.flatten()[:: medium.place.numel() // 4096 | 1]
    bins = (sample * (_BINS - 1) - torch.arange(_BINS).to(sample)[:, None]).abs().neg().add(1).clamp_min(0).mean(1)
    sizes = (causes[[0, 1, 3, 4, 5]] / medium.high + causes.new_tensor([0, 0, 0.01, 0.01, 0.01])).log()
    sizes = (sizes + causes.new_tensor([2.5, 4.7, 2.5, 2.5, 4.6])) / 2
    return torch.cat([sizes, 2 * bins.sqrt() - 0.8, bending.abs().mean().sqrt()[None]])


def _features(
    band: StandingBand, medium: Medium, absorbed: Tensor, bending: Tensor, statistics: Tensor
) -> tuple[Tensor, Tensor]:
    """What the window network reads at each point, and one of those: how κ differs from its nearest surroundings."""
    place, absorption = medium.place, (medium.squared.imag.abs() / medium.kappa**2).clamp_max(2)
    whole = (own.expand_as(place) for own in statistics[[0, 2]])
    features = [2 * place - 1, absorption, 2 * absorbed, 2 * medium.kappa / medium.high - 1, *whole, 4 * bending]
    # Blurring both fields at once, as the two parts of a complex one.
    both = torch.complex(place, absorbed)
    spectrum = band.cosines.forward(both)
    for width in _BLURS:
        blur = (medium.laplacian * (-((width / medium.kappa.mean()) ** 2) / 2)).clamp_min_(-30).exp_()
        change = band.cosines.inverse(spectrum * blur, overwrite=True) - both
        features += [6 * change.real, 3 * change.imag]
    return torch.stack(features), features[7]
