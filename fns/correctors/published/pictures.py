"""What FNS 2025 and the DeepONet share: they read the operator as a picture of fixed size, so they run on any grid."""

import torch
from torch import Tensor, nn

from fns.correctors.networks.on_grids import local_features
from fns.errors import require
from fns.operators.operator import Operator

SIDE = 16  # pixels
CHANNELS = 7


def row_sizes(A: Operator, name: str) -> Tensor:
    require(A.dim == 2, f"`{name}` serves 2D grids only; use corrector=unet")
    return A.diagonal.abs().maximum(A.coupling).expand(A.batch, *A.grid)


def picture_of(A: Operator, sizes: Tensor) -> Tensor:
    """Return (batch, CHANNELS, SIDE, SIDE): the logarithm of the coefficient, and the shape of the stencil."""
    logs = sizes.log().unsqueeze(1)
    features = torch.cat([(logs - logs.mean((2, 3), keepdim=True)) / 2, local_features(A, sizes)], 1)
    return nn.functional.adaptive_avg_pool2d(features, SIDE)


def small_cnn(width: int, outputs: int) -> nn.Sequential:
    """Build a network from a picture to a vector, which starts near zero."""
    last = nn.Linear(8 * width, outputs)
    with torch.no_grad():
        last.weight.mul_(0.01)
        last.bias.zero_()
    return nn.Sequential(
        nn.Conv2d(CHANNELS, width, 3, stride=2, padding=1),
        nn.GELU(),
        nn.Conv2d(width, width, 3, stride=2, padding=1),
        nn.GELU(),
        nn.Flatten(),
        nn.Linear(width * (SIDE // 4) ** 2, 8 * width),
        nn.GELU(),
        last,
    )


class Window(nn.Module):
    """A smooth, learned scaling of the residual and of the correction. It starts as one over the root of A's size."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.direct = nn.Conv2d(CHANNELS, 1, 3, padding=1, bias=False, padding_mode="replicate")
        self.hidden = nn.Conv2d(CHANNELS, width, 5, padding=2, padding_mode="replicate")
        self.out = nn.Conv2d(width, 1, 3, padding=1, bias=False, padding_mode="replicate")
        with torch.no_grad():
            for parameter in (*self.direct.parameters(), *self.out.parameters()):
                parameter.mul_(0.01)

    def forward(self, picture: Tensor, sizes: Tensor) -> Tensor:
        logs = self.direct(picture) + self.out(nn.functional.gelu(self.hidden(picture)))
        logs = nn.functional.interpolate(logs.to(sizes), sizes.shape[1:], mode="bilinear")[:, 0]
        return (logs - sizes.log().mean((1, 2), keepdim=True) / 2).exp()
