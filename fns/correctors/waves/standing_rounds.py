"""Rounds on a wide band, each of which calls the passes on the narrow one.

The passes are cheap because their band barely holds the waves. But the modes at its edge still feel the medium, and
what they leave would cost an iteration on the full grid for each factor of four. The rounds take those iterations.
"""

import math

import torch
from torch import Tensor

from fns.correctors.base import Approximation
from fns.correctors.waves.standing_band import StandingBand
from fns.kernels.compiling import along
from fns.kernels.descent import descend
from fns.kernels.vectors import multiply
from fns.transforms import SeparableTransform

# The narrow band's edge over the largest wavenumber at most, and the wide band's edge over that.
NARROW_REACH, _WIDENING = 1.4, 1.8


class Rounds:
    """`squared` is κ² on the full grid, and `angles` are the edges of the narrow `band`."""

    def __init__(self, band: StandingBand, angles: Tensor, squared: Tensor) -> None:
        self._narrow = band
        self.wide = StandingBand(band.fine.sides, band.fine.grid, (_WIDENING * angles).tolist())
        self._amplitudes = _cosine_amplitudes(self.wide, squared)

    def squared_on(self, band: StandingBand) -> Tensor:
        return band.cosines.inverse(self._amplitudes[band.low] * math.prod(band.grid) ** 0.5, overwrite=True)

    def around(
        self, solve: Approximation, count: int, laplacian: Tensor, outside: Tensor, bending: Tensor, linear: bool
    ) -> Approximation:
        """`solve`, for the wide band's modes. `bending` adds to κ² on the narrow band; `outside` serves beyond it."""
        narrow, wide, T = self._narrow, self.wide, self.wide.coarse
        modes = -self._amplitudes
        modes[narrow.low] -= narrow.cosines.forward(bending) / bending.numel() ** 0.5
        pull = wide.cosines.inverse(modes * modes.numel() ** 0.5)[None]
        shift, beyond = (own.to(pull.dtype).contiguous() for own in (-laplacian[wide.low], outside[wide.low]))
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


def _cosine_amplitudes(band: StandingBand, field: Tensor) -> Tensor:
    """Over the same interval as the band's sines."""
    for axis, (side, m, n) in enumerate(zip(band.fine.sides, band.grid, field.shape, strict=True)):
        gain = field.real.new_ones(m)
        if side == "dirichlet":  # its n points lie between n + 1 cells
            padded = torch.cat([field.narrow(axis, 0, 1), field, field.narrow(axis, n - 1, 1)], axis)
            field = padded.narrow(axis, 0, n + 1) + padded.narrow(axis, 1, n + 1)
            gain = 0.5 / (torch.arange(m).to(gain) * (math.pi / 2 / (n + 1))).cos().clamp_min(0.3)
        T = SeparableTransform(tuple("neumann" * (a == axis) for a in range(field.ndim)), tuple(field.shape))
        field = T.forward(field).narrow(axis, 0, m) * along(gain / field.shape[axis] ** 0.5, axis, field.ndim)
    return field
