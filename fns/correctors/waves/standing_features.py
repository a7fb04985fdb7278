"""What the standing waves' damping and networks read from the medium. None of it depends on the grid's spacing."""

import torch
from torch import Tensor

from fns.preconditioners.helmholtz.medium import Medium
from fns.preconditioners.helmholtz.standing_band import StandingBand

# Blur widths in radians of the wave, so that features mean the same at any resolution.
_BLURS = (1.0, 3.0, 9.0)
_BINS = 6  # of the histogram of wavenumbers
STATISTICS = 12
FEATURES = 7 + 2 * len(_BLURS)


def causes_of_damping(band: StandingBand, medium: Medium, count: int, loss: Tensor) -> Tensor:
    """Return the terms for the references' spacing, the box, grazing waves, two gradients and the loss."""
    slopes = [
        medium.kappa.diff(dim=axis).abs() * (m / n)
        for axis, (m, n) in enumerate(zip(band.grid, band.fine.grid, strict=True))
    ]
    mean, square = (torch.stack([slope.pow(power).mean() for slope in slopes]).sum() + 1e-12 for power in (1, 2))
    n, high = max(band.fine.grid), medium.high
    return torch.stack(
        [medium.span / count, high.new_tensor(1 / n), (high / n).sqrt(), mean.sqrt(), square**0.25, loss * high]
    )


def term_statistics(medium: Medium, causes: Tensor, bending: Tensor) -> Tensor:
    """Return the causes of damping beside the largest κ, and how κ is shared out over its range."""
    sample = medium.place.flatten()[:: medium.place.numel() // 4096 | 1]
    bins = (sample * (_BINS - 1) - torch.arange(_BINS).to(sample)[:, None]).abs().neg().add(1).clamp_min(0).mean(1)
    sizes = (causes[[0, 1, 3, 4, 5]] / medium.high + causes.new_tensor([0, 0, 0.01, 0.01, 0.01])).log()
    sizes = (sizes + causes.new_tensor([2.5, 4.7, 2.5, 2.5, 4.6])) / 2
    return torch.cat([sizes, 2 * bins.sqrt() - 0.8, bending.abs().mean().sqrt()[None]])


def window_features(
    band: StandingBand, medium: Medium, absorbed: Tensor, bending: Tensor, statistics: Tensor
) -> tuple[Tensor, Tensor]:
    """Return the window network's inputs at each point, and one of them: how κ differs from its surroundings."""
    place, absorption = medium.place, (medium.squared.imag.abs() / medium.kappa**2).clamp_max(2)
    whole = (statistic.expand_as(place) for statistic in statistics[[0, 2]])
    features = [2 * place - 1, absorption, 2 * absorbed, 2 * medium.kappa / medium.high - 1, *whole, 4 * bending]
    # Blurring both fields at once, as the two parts of a complex one.
    both = torch.complex(place, absorbed)
    spectrum = band.cosines.forward(both)
    for width in _BLURS:
        blur = (medium.laplacian * (-((width / medium.kappa.mean()) ** 2) / 2)).clamp_min_(-30).exp_()
        change = band.cosines.inverse(spectrum * blur, overwrite=True) - both
        features += [6 * change.real, 3 * change.imag]
    return torch.stack(features), features[7]
