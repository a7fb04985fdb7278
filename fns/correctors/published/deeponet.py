"""The correction of HINTS (Zhang, Kahana and others, 2024): a DeepONet of the coefficient and the residual."""

import math

import torch
from torch import Tensor, nn

from fns.correctors.base import Corrector
from fns.correctors.published.pictures import Window, picture_of, row_sizes, small_cnn
from fns.operators.operator import Operator
from fns.preconditioners.inverse import Approximation
from fns.registry import require_count
from fns.smoothers.base import Smoother

# H starts at a hundredth of the inverse Laplacian.
_FIRST_GAIN = 0.016


class _Trunk(nn.Module):
    """Maps the points of one axis to `modes` functions. They start as sines, and vanish just outside the grid."""

    def __init__(self, modes: int, width: int) -> None:
        super().__init__()
        self.modes, self.hidden, self.out = (
            modes,
            nn.Linear(modes, width, bias=False),
            nn.Linear(width, modes, bias=False),
        )
        nn.init.normal_(self.out.weight, std=1e-3)

    def forward(self, x: Tensor) -> Tensor:
        sines = torch.outer(x, math.pi * torch.arange(1, self.modes + 1).to(x)).sin()
        return sines + self.out(self.hidden(sines).tanh())


class DeepONet(Corrector):
    """H r = w ⊙ Σᵢⱼ bᵢⱼ(a, r) tᵢ(y) tⱼ(x), with `modes` trunk functions t for each axis.

    The branch net b senses w ⊙ r with those same functions, and weighs each reading by a CNN of the coefficient a.
    Unlike the published branch net, it is linear in r, like our other networks. The window w is ours too.
    """

    name = "deeponet"
    batched = "all"
    linear = True
    any_precision = False

    def __init__(self, modes: int = 16, width: int = 16) -> None:
        super().__init__()
        require_count("corrector.modes", modes, 1, 64)
        require_count("corrector.width", width, 1, 128)
        self.modes, self.window = modes, Window(width)
        self.branch = small_cnn(width, 2 * modes**2)
        self.trunks = nn.ModuleList(_Trunk(modes, width) for _ in "yx")

    def setup(self, A: Operator, smoother: Smoother) -> Approximation:
        sizes = row_sizes(A, self.name)
        picture = picture_of(A, sizes)
        places = (torch.linspace(0, 1, n + 2).to(sizes)[1:-1] for n in A.grid)
        along_y, along_x = (trunk(x).to(A.dtype) for trunk, x in zip(self.trunks, places, strict=True))
        real, imaginary = self.branch(picture).view(-1, 2, self.modes, self.modes).unbind(1)
        squares = torch.arange(1, self.modes + 1).to(sizes).square()
        gains = (torch.complex(real, imaginary) if A.dtype.is_complex else real).exp() * _FIRST_GAIN
        gains, window = gains / (squares[:, None] + squares), self.window(picture, sizes)
        return lambda r: window * (along_y @ (gains * (along_y.T @ (window * r) @ along_x)) @ along_x.T)
