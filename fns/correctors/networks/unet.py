"""A U-Net (Ronneberger, Fischer and Brox, 2015) whose channels are gated by an encoder of the operator."""

import torch
from torch import Tensor, nn

from fns.correctors.networks.on_grids import GridNetwork, Network
from fns.registry import require_count


def _resampled(x: Tensor, grid: tuple[int, ...]) -> Tensor:
    if x.is_complex():
        return torch.complex(_resampled(x.real, grid), _resampled(x.imag, grid))
    mode = ("linear", "bilinear", "trilinear")[len(grid) - 1]
    return nn.functional.interpolate(x, grid, mode=mode)


def _channels_last(x: Tensor) -> Tensor:
    """With so few channels, convolutions and resampling run up to twice as fast in this layout."""
    return x.movedim(1, -1).contiguous().movedim(-1, 1)


def _halved(x: Tensor) -> Tensor:
    return _resampled(x, tuple((n + 1) // 2 for n in x.shape[2:]))


class UNet(GridNetwork):
    """`levels` grids of `width` channels, each with one residual convolution on the way down and one on the way up."""

    name = "unet"

    def __init__(self, width: int = 8, levels: int = 5, dim: int = 2, complex: bool = False) -> None:
        super().__init__(dim, complex)
        require_count("corrector.width", width, 1, 256)
        require_count("corrector.levels", levels, 1, 12)
        self.lift, self.project = self.convolution(1, width, 3), self.convolution(width, 1, 3)
        self.down, self.up = (nn.ModuleList(self.convolution(width, width, 3) for _ in range(levels)) for _ in "du")
        self.encoders = nn.ModuleList(
            self.convolution(width if level else self.features, width, 3, on_residual=False) for level in range(levels)
        )
        self.gates = nn.ModuleList(self.convolution(width, 2 * width, 1, on_residual=False) for _ in range(levels))
        with torch.no_grad():  # H starts near zero
            next(self.project.parameters()).mul_(0.01)

    def network(self, features: Tensor) -> Network:
        features, gates = _channels_last(features), []
        for encoder, gate in zip(self.encoders, self.gates, strict=True):
            features = nn.functional.gelu(encoder(features))
            gates.append((2 * gate(features).sigmoid()).chunk(2, 1))
            features = _halved(features)
        return lambda r: self(r, gates)

    def forward(self, r: Tensor, gates: list[tuple[Tensor, ...]]) -> Tensor:
        """Map (batch, 1, *grid) to the same shape, with each level's gates for the way down and the way up."""
        # With one channel, only the strides say that the layout is channels last.
        x, skips = self.lift(r.squeeze(1).unsqueeze(-1).movedim(-1, 1)), list[Tensor]()
        for down, (before, _) in zip(self.down, gates, strict=True):
            x = _halved(x) if skips else x
            skips.append(x := x + down(before * x))
        for level in reversed(range(len(gates))):
            if level + 1 < len(gates):
                x = skips[level] + 2 * _resampled(x, tuple(skips[level].shape[2:]))
            x = x + gates[level][1] * self.up[level](x)
        return self.project(x)
