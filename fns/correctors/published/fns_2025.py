"""The authors' sequel (Cui, Jiang, Liu and Shu, 2025): H = F⁻¹ C* Λ C F on the low frequencies of r's odd extension."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor, nn

from fns.correctors.base import Corrector
from fns.correctors.published.pictures import CHANNELS, SIDE, Window, picture_of, row_sizes, small_cnn
from fns.models.adapters import cast_like
from fns.operators.operator import Operator
from fns.preconditioners.inverse import Approximation
from fns.registry import require_choice, require_count
from fns.smoothers.base import Smoother

_HIDDEN = 4
# The output and input channels of C's three convolutions.
_LAYERS = ((_HIDDEN, 1), (_HIDDEN, _HIDDEN), (1, _HIDDEN))
# The side of the one kernel that they amount to.
_WHOLE = 7
# Small outputs keep the first optimiser steps from making C vanish somewhere.
_KERNEL_GAIN = 0.02


def _odd_extension(r: Tensor) -> Tensor:
    for axis in (1, 2):
        zero = torch.zeros_like(r.narrow(axis, 0, 1))
        r = torch.cat([zero, r, zero, -r.flip(axis)], axis)
    return r


def _in_space(kernels: Tensor, box: tuple[int, ...]) -> Tensor:
    """Sum the Fourier series whose coefficients are the last two axes, with frequency zero at their centre."""
    frequencies = torch.arange(kernels.shape[-1]) - kernels.shape[-1] // 2
    along_y, along_x = (
        torch.exp(2j * math.pi * torch.outer(torch.arange(n) / n, frequencies)).to(kernels) for n in box
    )
    return along_y @ kernels @ along_x.T


class _UNet(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.fine = nn.Sequential(nn.Conv2d(CHANNELS + 2, width, 3, padding=1), nn.GELU())
        self.coarse = nn.Sequential(
            nn.Conv2d(width, width, 4, stride=4), nn.GELU(), nn.Conv2d(width, width, 7, padding=3), nn.GELU()
        )
        self.out = nn.Conv2d(2 * width, 2, 3, padding=1, bias=False)

    def forward(self, picture: Tensor) -> Tensor:
        # Its output is read as a function of the frequency, so it needs to know the place of each pixel.
        steps = torch.arange(SIDE).to(picture).log1p() - 1.5
        places = torch.stack(torch.meshgrid(steps, steps, indexing="ij")).expand(len(picture), -1, -1, -1)
        fine = self.fine(torch.cat([picture, places], 1))
        return self.out(torch.cat([fine, nn.functional.interpolate(self.coarse(fine), SIDE)], 1))


class Fns2025(Corrector):
    """Small CNNs make C's kernels from the coefficient, and a U-Net makes Λ. The step has the length of least energy.

    The `window` is our addition. Without it, C alone must follow the coefficient, with seven frequencies per axis.
    """

    name = "fns_2025"
    batched = "all"
    linear = any_precision = False

    def __init__(self, width: int = 16, window: bool = True) -> None:
        super().__init__()
        require_count("corrector.width", width, 1, 128)
        require_choice("corrector.window", window, (True, False))
        self.kernel_networks = nn.ModuleList(small_cnn(width, 2 * 9 * outputs * inputs) for outputs, inputs in _LAYERS)
        self.eigenvalue_network = _UNet(width)
        self.window = Window(width) if window else None

    def kernels(self, picture: Tensor) -> Iterator[Tensor]:
        """Yield the kernels (batch, outputs, inputs, 3, 3) of each convolution. Together they start as the identity."""
        centre = nn.functional.pad(picture.new_ones(1, 1), (1,) * 4)
        for network, (outputs, inputs) in zip(self.kernel_networks, _LAYERS, strict=True):
            learned = torch.complex(*network(picture).view(-1, 2, outputs, inputs, 3, 3).unbind(1))
            start = torch.eye(outputs) if outputs == inputs else torch.full((outputs, inputs), _HIDDEN**-0.5)
            yield start.to(picture)[..., None, None] * centre + _KERNEL_GAIN * learned

    def transition(self, picture: Tensor, box: tuple[int, ...]) -> Tensor:
        """Return C as a function on the extended grid, because a convolution over frequency is a product in space."""
        # Three 3×3 kernels make one of 7×7, so their product can be formed on that many points.
        product = picture.new_ones(len(picture), 1, _WHOLE, _WHOLE)
        for kernels in self.kernels(picture):
            product = (_in_space(kernels, (_WHOLE, _WHOLE)) * product.unsqueeze(1)).sum(2)
        kernel = torch.fft.fft2(product[:, 0], norm="forward").roll((_WHOLE // 2,) * 2, (1, 2))
        return _in_space(kernel, box)

    def _eigenvalues(self, picture: Tensor, box: tuple[int, ...], is_complex: bool) -> Tensor:
        """Return Λ, which is zero beyond the lower half of the frequencies."""
        i, j = (torch.fft.fftfreq(n, 1 / n).abs().round().long().to(picture.device) for n in box)
        real, imaginary = (3 * (self.eigenvalue_network(picture) / 10).tanh()).unbind(1)  # bounded, for exp
        gains = torch.complex(real, imaginary if is_complex else torch.zeros_like(real)).exp()
        # Frequencies beyond the picture take its last row or column.
        gains = gains.index_select(1, (i - 1).clamp(0, SIDE - 1)).index_select(2, (j - 1).clamp(0, SIDE - 1))
        squared = (2 * math.pi) ** 2 * ((i[:, None] / box[0]) ** 2 + (j / box[1]) ** 2)
        is_low = (4 * i[:, None] <= box[0]) & (4 * j <= box[1]) & (squared > 0)
        return gains * is_low / squared.clamp_min(1e-12)

    def setup(self, A: Operator, smoother: Smoother) -> Approximation:
        sizes, box = row_sizes(A, self.name), tuple(2 * n + 2 for n in A.grid)
        picture = picture_of(A, sizes)
        C, eigenvalues = self.transition(picture, box), self._eigenvalues(picture, box, A.dtype.is_complex)
        window = (
            (-sizes.log().mean((1, 2), keepdim=True) / 2).exp() if self.window is None else self.window(picture, sizes)
        )

        def apply(r: Tensor) -> Tensor:
            spectrum = eigenvalues * torch.fft.fft2(C * _odd_extension(window * r))
            e = window * cast_like((C.conj() * torch.fft.ifft2(spectrum))[:, 1 : A.grid[0] + 1, 1 : A.grid[1] + 1], r)
            e = e / e.detach().abs().amax((1, 2), keepdim=True).clamp_min(1e-30)
            # Without symmetry there is no energy, and the step leaves the least residual instead.
            image = A.apply(e)
            test = (e if A.hermitian else image).conj()
            return e * (test * r).sum((1, 2), keepdim=True) / ((test * image).sum((1, 2), keepdim=True) + 1e-30)

        return apply
