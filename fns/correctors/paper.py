"""The corrector as published (Cui, Jiang, Liu and Shu, 2022): transposed convolutions give ϑ for a plain FFT."""

import math

import torch
from torch import Tensor, nn

from fns import transforms
from fns.correctors.base import Corrector
from fns.errors import require
from fns.operators.operator import Operator
from fns.operators.symbol import unit_image
from fns.preconditioners.inverse import Correction
from fns.registry import require_count, require_number
from fns.smoothers.base import Smoother


class Paper(Corrector):
    """The paper's H, for the grid of (n − 1)² unknowns only. `init_gain` scales the Xavier initialisation."""

    name = "paper"
    any_precision = True
    linear = True
    batched = one_grid = True

    def __init__(self, n: int, init_gain: float = 1.0) -> None:
        super().__init__()
        require_count("corrector.n", n, 5, 4096)
        require_number("corrector.init_gain", init_gain, 0, 10)
        self.grid = (n - 1, n - 1)
        # Each hidden layer takes side m to 2m − 1, and the last one to 2m − 3: 3 becomes 63 in five layers.
        layers: list[nn.Module] = []
        for index in range(math.ceil(math.log2(n)) - 2):
            layers += [nn.ConvTranspose2d(4 if index else 1, 4, 3, stride=2, padding=1), nn.ReLU()]
        last = nn.ConvTranspose2d(4, 2, 3, stride=2, padding=2)
        self.network = nn.Sequential(*layers, last)
        for layer in self.network:
            if isinstance(layer, nn.ConvTranspose2d):
                nn.init.xavier_normal_(layer.weight, init_gain * (0.01 if layer is last else 1))
                # A positive bias keeps all of the four ReLU channels alive at the start.
                nn.init.constant_(layer.bias, 0.0 if layer is last else 0.1)  # type: ignore[arg-type]

    def setup(self, A: Operator, smoother: Smoother) -> Correction:
        require(
            A.grid == self.grid,
            f"this `paper` model serves only the {self.grid[0]}×{self.grid[1]} grid it was made for, not "
            f"{'×'.join(map(str, A.grid))}; train one for that size, or use corrector=spectral, which runs on any",
        )
        require(
            A.is_constant and not A.dtype.is_complex and max(A.radii) <= 1,
            "the `paper` corrector reads one real, constant 3×3 stencil; use corrector=spectral for this operator",
        )
        image, scale = unit_image(A, (1, 1))
        parts = self.network(image.unsqueeze(1).to(next(self.parameters()).dtype))
        if parts.shape[2:] != self.grid:
            parts = nn.functional.adaptive_avg_pool2d(parts, self.grid)
        theta = torch.complex(*parts.to(A.dtype).unbind(1)) / scale
        # The real part of the inverse FFT sees only the Hermitian part of ϑ, so real transforms suffice.
        mirrored = theta.flip(1, 2).roll((1, 1), (1, 2)).conj()
        half = ((theta + mirrored) / 2)[..., : self.grid[1] // 2 + 1]

        def apply(r: Tensor) -> Tensor:
            return transforms.ifft(transforms.fft(r, 2) * half, self.grid, real=True)

        return Correction(apply, "plain FFT", half)
