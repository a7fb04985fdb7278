"""What the wave models read from a Helmholtz operator, written as √scale · (L − κ²) · √scale with a constant L."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from fns import transforms
from fns.errors import require
from fns.kernels.vectors import multiply
from fns.kernels.windows import padding
from fns.operators.operator import Operator
from fns.operators.symbol import as_image, symbol
from fns.preconditioners.transform.boundaries import local_scale
from fns.runtime.compiling import along, grid_mean, trailing
from fns.runtime.concurrency import cached_property

# Blur widths in radians of the wave, so that features mean the same at any resolution.
_BLURS = (1.0, 3.0)
MEDIUM_FEATURES = 4 + 2 * len(_BLURS)
# Points between opposite sides weaken the waves that come round the periodic box, so the terms need less damping.
_GAP = 28


def wave_box(grid: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(transforms.fast_length(n + min(_GAP, n // 4)) for n in grid)


def _with_inner_values(field: Tensor, radii: tuple[int, ...]) -> Tensor:
    """Points whose rows are cut off by a side copy their inner neighbours, in place. `field` is (batch, *grid)."""
    for axis, (n, radius) in enumerate(zip(field.shape[1:], radii, strict=True), 1):
        if n > 2 * radius:
            field.narrow(axis, 0, radius).copy_(field.narrow(axis, radius, 1))
            field.narrow(axis, n - radius, radius).copy_(field.narrow(axis, n - radius - 1, 1))
    return field


def _scale(A: Operator) -> Tensor:
    """Return a. For a wider stencil it is the second moment, with which long waves have their true speed everywhere."""
    if A.is_star or A.dim == 1:
        return local_scale(A) / (2 * A.dim)
    reach = A.coefficients.new_tensor(A.offsets).square().sum(1) / (2 * A.dim)
    moments = _with_inner_values((reach @ A.coefficients.flatten(2)).abs().view(-1, *A.grid), A.radii)
    return torch.where(moments > 0, moments, A.diagonal.abs())


def scale_and_wavenumber(A: Operator) -> tuple[Tensor, Tensor]:
    """Return the scale and κ²h²(1 + iγ), each as (batch, *grid)."""
    require(A.dtype.is_complex, 'this model is for complex Helmholtz operators with absorbing sides; use model="auto"')
    scale = _scale(A)
    return scale, _with_inner_values(multiply(A.row_sums, -1 / scale), A.radii)


def wavenumber_range(squared: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return the least and the largest κ outside the absorbing layers, and the γ that is left there."""
    real = squared.real.clamp_min(1e-8)
    absorption = squared.imag.abs() / real
    loss = absorption[(slice(None, None, 3),) * squared.ndim].amin()
    free = absorption <= loss + 0.2
    return torch.where(free, real, math.inf).amin().sqrt(), (real * free).amax().sqrt(), loss.clamp_max(10)


def typical_row(A: Operator, scale: Tensor) -> Tensor:
    """Return the median scaled row (offsets,). The rows of a PML would give a mean the wrong speed."""
    inside = trailing(*A.interior(4096))
    return (A.coefficients[0][inside].real / scale[inside]).flatten(1).median(1).values


def radians_per_point(A: Operator, row: Tensor, wavenumber: float) -> Tensor:
    """Return radians for each axis. Along one with a finer spacing, L is stiffer and the same wave turns less."""
    stiffness = -(row @ row.new_tensor(A.offsets).square()) / 2
    return wavenumber / stiffness.clamp_min(1e-12).sqrt()


def laplacian_symbol(A: Operator, stencil: Tensor, box: tuple[int, ...]) -> Tensor:
    """Return the symbol of L over the frequencies of `box`, from a typical scaled rows (batch, offsets)."""
    values = symbol(as_image(stencil.real, A.offsets), transforms.fft_frequencies(box, real=False))
    return values.real - along(stencil.real.sum(1), 0, values.ndim)


@dataclass(frozen=True)
class Medium:
    """κ² on a grid within the periodic box of `laplacian`, and the range of κ that the terms share out.

    If it is `batched`, all four have a batch axis first, and the bounds have grid axes of length one.
    """

    squared: Tensor
    laplacian: Tensor
    low: Tensor
    high: Tensor
    batched: bool = False

    def _mean(self, values: Tensor) -> Tensor:
        return grid_mean(values, values.ndim - 1) if self.batched else values.mean()

    @cached_property
    def kappa(self) -> Tensor:
        return self.squared.real.clamp(self.low**2, self.high**2).sqrt()

    @property
    def span(self) -> Tensor:
        return (self.high - self.low).clamp_min(0.02 * self.high)

    def wavenumber_at(self, place: Tensor) -> Tensor:
        return (self.low + self.high) / 2 + self.span * (place - 0.5)

    @cached_property
    def place(self) -> Tensor:
        """Where each point's κ lies in the range, from 0 to 1."""
        return (self.kappa - (self.low + self.high) / 2) / self.span + 0.5

    @cached_property
    def _time_sign(self) -> Tensor:
        return torch.where(self._mean(self.squared.imag) < 0, -1, 1)

    def oriented(self, real: Tensor, imaginary: Tensor) -> Tensor:
        """Return a learned complex number, conjugated if the operator has the other sign convention for time."""
        return torch.complex(real.to(self.high.dtype), imaginary.to(self.high.dtype) * self._time_sign)

    def features(self) -> list[Tensor]:
        place, first = self.place, int(self.batched)
        grid, box = tuple(place.shape[first:]), tuple(self.laplacian.shape[first:])
        absorption = (self.squared.imag.abs() / self.kappa**2).clamp_max(2)
        contrast = (self.span / self.high).expand_as(place)
        features = [2 * place - 1, 2 * absorption, 2 * contrast - 1, 2 * self.kappa / self.high - 1]
        # Blurring both fields at once, as the two parts of a complex one.
        both = torch.complex(place, absorption)
        spectrum = transforms.fft(
            nn.functional.pad(both.reshape(-1, *grid), padding(grid, box), mode="replicate"), len(box)
        )
        for width in _BLURS:
            blur = (self.laplacian * (-((width / self._mean(self.kappa)) ** 2) / 2)).clamp_min_(-30).exp_()
            change = transforms.crop_to(transforms.ifft(spectrum * blur, box, real=False), grid).view_as(both) - both
            features += [8 * change.real, 8 * change.imag]
        return features
