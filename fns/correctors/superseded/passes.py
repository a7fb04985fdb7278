"""The wave terms, applied several times to the band of frequencies that holds the waves.

At ten points per wavelength, that band fits a grid with a third of the points per axis. There L is still exact, as a
multiplier, so the waves keep their speed. Nothing resonates outside the band, and one over the symbol serves there.
"""

import functools
import math

import torch
from torch import Tensor, nn

from fns import transforms
from fns.correctors.pointwise_network import PointwiseNetwork
from fns.correctors.superseded.green_terms import WaveTerms
from fns.correctors.superseded.low_band import Band
from fns.correctors.windows.fourier_terms import windowed_sum
from fns.kernels.vectors import multiply
from fns.kernels.windows import gather, spread
from fns.operators.operator import Operator
from fns.preconditioners.helmholtz.medium import (
    MEDIUM_FEATURES,
    Medium,
    laplacian_symbol,
    radians_per_point,
    scale_and_wavenumber,
    typical_row,
    wave_box,
    wavenumber_range,
)
from fns.preconditioners.inverse import Correction
from fns.runtime.compiling import along
from fns.smoothers.base import Smoother

# The band's edge, in units of the largest wavenumber. The windows widen the spectrum of the waves.
_REACH = 1.8
_FEWEST_POINTS = 16
_SHORT_PATH = 120  # radians of the wave


def _bridged(field: Tensor, box: tuple[int, ...]) -> Tensor:
    """Return the field, continued linearly across the gap to its opposite side.

    A jump there would ring through the band.
    """
    for axis, (n, m) in enumerate(zip(field.shape, box, strict=True)):
        way = along(torch.linspace(0, 1, m - n + 2, device=field.device)[1:-1], axis, len(box))
        field = torch.cat([field, field.narrow(axis, n - 1, 1) * (1 - way) + field.narrow(axis, 0, 1) * way], axis)
    return field


def _in_the_gap(grid: tuple[int, ...], band: Band, wavenumber: Tensor) -> Tensor:
    """Return a field on the band's grid that is near 0 inside the operator's grid, and near 1 beyond its sides."""
    beyond = []
    for axis, (n, m, points) in enumerate(zip(grid, band.box, band.coarse, strict=True)):
        position = torch.arange(points).to(wavenumber) * (m / points)
        from_middle = ((position - (n - 1) / 2 + m / 2) % m - m / 2).abs()
        beyond.append(along(from_middle - (n + 1) / 2, axis, len(grid)))
    return torch.sigmoid((2 * wavenumber * functools.reduce(torch.maximum, beyond)).clamp_min(-20))


def _band_for(A: Operator, stencil: Tensor, wavenumber: float) -> Band:
    box = wave_box(A.grid)
    shares = (_REACH / math.pi * radians_per_point(A, stencil, wavenumber)).nan_to_num(1).clamp_max(1).tolist()
    needed = (max(math.ceil(n * share), _FEWEST_POINTS) for n, share in zip(box, shares, strict=True))
    return Band(box, tuple(min(transforms.fast_length(m), n) for m, n in zip(needed, box, strict=True)))


class BandWaves(WaveTerms):
    """`passes` steps of learned length on the band's own equation. H stays linear."""

    def __init__(self, terms: int, width: int, passes: int) -> None:
        network = PointwiseNetwork(MEDIUM_FEATURES + 1, [width, width], 2 * terms + 2)
        super().__init__(terms, (-0.3, 0.7, -0.7, -1.8, -1.6, -0.3), network)
        # The steps commute, so those that started equal would stay equal.
        self.steps = nn.Parameter(torch.stack([torch.full((passes,), 0.45), torch.linspace(-0.3, 0.0, passes)]))

    def _causes_of_damping(self, A: Operator, medium: Medium, band: Band, loss: Tensor) -> list[Tensor]:
        """Return the terms for the references' spacing, the box, grazing waves, two gradients and the loss."""
        changes = (medium.kappa.roll(1, axis) - medium.kappa for axis in range(A.dim))
        slope = sum(change.abs() * (m / n) for change, m, n in zip(changes, band.coarse, band.box, strict=True))
        slope = torch.as_tensor(slope)
        gradients = slope.mean().sqrt(), slope.square().mean() ** 0.25
        n, high = max(A.grid), medium.high
        causes = medium.span / self.terms, high.new_tensor(1 / n), (high / n).sqrt(), *gradients, loss * high
        # Too much damping costs a few iterations, but too little makes the passes diverge, first on long paths.
        # A nearly uniform medium needs the widest margin, having no other cause of damping.
        uniformity = torch.exp(-medium.span / (0.15 * high))
        margin = (high * n / _SHORT_PATH).clamp_min(1) ** (0.3 + 0.4 * uniformity)
        return [margin * cause for cause in causes]

    def setup(self, A: Operator, smoother: Smoother) -> Correction:
        A, dim = A.per_point(), A.dim
        scale, (squared,) = scale_and_wavenumber(A)
        stencil = typical_row(A, scale)
        low, high, loss = wavenumber_range(squared)
        band = _band_for(A, stencil, float(high))
        laplacian = laplacian_symbol(A, stencil[None], band.box)[0]
        low_band = band.cut(transforms.fft(_bridged(squared, band.box), dim, overwrite=True)) * band.share
        medium = Medium(transforms.ifft(low_band, band.coarse, real=False), band.cut(laplacian), low, high)

        gap = _in_the_gap(A.grid, band, high)
        learned = self.window_network(torch.stack([*medium.features(), 2 * gap]))
        windows = self.windows(medium, learned[2:])
        theta = self.multipliers(medium, self._causes_of_damping(A, medium, band, loss))
        terms = windowed_sum(windows[None], theta[None], windows[None], band.coarse)
        # The box has no sides, so a learned κ² in the gap has to reflect as they do.
        potential = medium.squared + 3 * high**2 * gap * medium.oriented(learned[0], learned[1])
        first, *later = medium.oriented(*self.steps)
        # The shift keeps the multiplier finite where the band is the whole box and nothing absorbs.
        outside = (laplacian - medium.squared.mean() - medium.oriented(0 * high, 1e-3 * high**2)).reciprocal()
        outside, root = outside[None, None], scale.rsqrt().to(A.dtype)[None]

        def solve_band(spectrum: Tensor) -> Tensor:
            f = transforms.ifft(spectrum, band.coarse, real=False)
            e = terms(f) * first
            for step in later:
                bent = transforms.ifft(transforms.fft(e, dim) * medium.laplacian, band.coarse, real=False)
                e = e + terms(torch.addcmul(f - bent, potential, e)) * step
            return transforms.fft(e, dim, overwrite=True)

        def apply(r: Tensor) -> Tensor:
            spectrum = transforms.fft(spread(r, root, band.box), dim, overwrite=True)
            solved = solve_band(band.cut(spectrum[:, 0])).unsqueeze(1)
            spectrum = band.paste(solved, multiply(spectrum, outside, overwrite=True))
            return gather(transforms.ifft(spectrum, band.box, real=False), root)

        passes = f"{1 + len(later)} inner iteration(s)"
        return Correction(
            apply, f"{passes} of {self.terms} windowed wave terms on the low band", theta, windows, scaled=False
        )
