"""Rounds on a wide band, each of which calls the passes on the narrow one.

The passes are cheap because their band barely holds the waves. But the modes at its edge still feel the medium, and
what they leave would cost an iteration on the full grid for each factor of four. The rounds take those iterations.
"""

import torch
from torch import Tensor

from fns.kernels.descent import descend
from fns.kernels.vectors import multiply
from fns.preconditioners.helmholtz.standing_band import StandingBand
from fns.preconditioners.helmholtz.standing_box import SplitBox
from fns.preconditioners.inverse import Approximation

# The wide band's edge over the narrow one's.
_WIDENING = 1.8


class Rounds:
    def __init__(self, split: SplitBox) -> None:
        self._split, fine = split, split.band.fine
        self.wide = StandingBand(fine.sides, fine.grid, (_WIDENING * split.angles).tolist())
        self._amplitudes = self.wide.amplitudes(split.squared)

    @property
    def narrow_squared(self) -> Tensor:
        return self._split.band.from_amplitudes(self._amplitudes)

    def around(self, solve: Approximation, count: int, outside: Tensor, linear: bool) -> Approximation:
        """`solve`, for the wide band's modes. `outside` serves beyond the narrow band."""
        narrow, wide, T = self._split.band, self.wide, self.wide.coarse
        laplacian, bending = self._split.laplacian, self._split.bending * self._split.box.high**2
        modes = -self._amplitudes
        modes[narrow.low] -= narrow.cosines.forward(bending) / bending.numel() ** 0.5
        pull = wide.from_amplitudes(modes)[None]
        shift, beyond = (factor.to(pull.dtype).contiguous() for factor in (-laplacian[wide.low], outside[wide.low]))
        beyond[narrow.low] = 0
        step = pull.new_ones(()) if linear else None

        def apply(r: Tensor) -> Tensor:
            e = torch.zeros_like(r)
            for _ in range(count):
                direction = r * beyond
                direction[narrow.low] = solve(r[narrow.low].clone(memory_format=torch.contiguous_format))
                pulled = T.forward(multiply(T.inverse(direction), pull, overwrite=True), overwrite=True)
                e, r = descend(e, r, direction, pulled, shift, step)
            return torch.addcmul(e, r, beyond)

        return apply
