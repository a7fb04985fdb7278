"""A Fourier neural operator (Li and others, 2021) with gates from the operator in place of its activations."""

import math
from typing import cast

import torch
from torch import Tensor, nn

from fns import transforms
from fns.correctors.networks.on_grids import GridNetwork, Network
from fns.registry import require_count
from fns.runtime.compiling import trailing

# The grid is padded by this share, because its sides are not periodic.
_PADDING = 0.25


class SpectralConvolution(nn.Module):
    """Mixes the channels of each of the lowest `modes` frequencies per axis and sign, and drops the others."""

    def __init__(self, width: int, modes: int, dim: int) -> None:
        super().__init__()
        self.modes = modes
        noise = torch.randn(width, width, *[2 * modes + 1] * dim, dtype=torch.complex64)
        self.weights = nn.Parameter(0.1 * noise / width)

    def prepared(self, grid: tuple[int, ...], smoothing: bool) -> Network:
        box = tuple(transforms.fast_length(math.ceil(n * (1 + _PADDING))) for n in grid)
        axes, device = tuple(range(2, 2 + len(grid))), self.weights.device
        kept = [torch.arange(-(m := min(self.modes, (n - 1) // 2)), m + 1, device=device) for n in box]
        frequencies = torch.meshgrid(*kept, indexing="ij")
        weights = self.weights[trailing(*(frequency + self.modes for frequency in frequencies))]
        if smoothing:  # the inverse Laplacian's decay, with which the weights carry over to finer grids
            angles = (2 * math.pi * frequency / n for frequency, n in zip(frequencies, box, strict=True))
            weights = weights / (sum(angle.square() for angle in angles) + (2 * math.pi / max(box)) ** 2)

        def apply(x: Tensor) -> Tensor:
            spectrum = torch.fft.fftn(x, box, axes)
            mixed = torch.zeros_like(spectrum)
            mixed[trailing(*frequencies)] = (spectrum[trailing(*frequencies)].unsqueeze(2) * weights).sum(1)
            field = transforms.crop_to(torch.fft.ifftn(mixed, dim=axes), grid)
            return field if x.is_complex() else field.real

        return apply


class FourierNeuralOperator(GridNetwork):
    """`layers` spectral convolutions of `width` channels, each beside a pointwise one."""

    name = "fno"

    def __init__(self, width: int = 4, modes: int = 12, layers: int = 2, dim: int = 2, complex: bool = False) -> None:
        super().__init__(dim, complex)
        require_count("corrector.width", width, 1, 128)
        require_count("corrector.modes", modes, 1, 128)
        require_count("corrector.layers", layers, 1, 16)
        self.lift, self.project = self.convolution(1, width, 1), self.convolution(width, 1, 1)
        self.spectral = nn.ModuleList(SpectralConvolution(width, modes, dim) for _ in range(layers))
        self.pointwise = nn.ModuleList(self.convolution(width, width, 1) for _ in range(layers))
        self.encoder = nn.Sequential(
            self.convolution(self.features + dim, 16, 1, on_residual=False),
            nn.GELU(),
            self.convolution(16, (layers + 1) * width, 1, on_residual=False),
        )
        with torch.no_grad():  # H starts near zero
            next(self.project.parameters()).mul_(0.01)

    def network(self, features: Tensor) -> Network:
        grid = tuple(features.shape[2:])
        # Where a point lies, as a bump that vanishes at the sides.
        bumps = (torch.linspace(0, math.pi, n + 2).to(features)[1:-1].sin() for n in grid)
        places = torch.stack(torch.meshgrid(*bumps, indexing="ij")).expand(len(features), -1, *grid)
        first, *gates = (2 * self.encoder(torch.cat([features, 2 * places - 1], 1)).sigmoid()).chunk(
            len(self.spectral) + 1, 1
        )
        spectral = [cast(SpectralConvolution, layer).prepared(grid, k == 0) for k, layer in enumerate(self.spectral)]

        def apply(r: Tensor) -> Tensor:
            x = first * self.lift(r)
            for convolve, pointwise, gate in zip(spectral, self.pointwise, gates, strict=True):
                x = gate * (convolve(x) + pointwise(x))
            return self.project(x)

        return apply
