"""Fitting a wave operator into a box of standing modes: its sides, its band's width and a varying density."""

import torch
from torch import Tensor, nn

from fns.correctors.separable.sides import side_with
from fns.correctors.waves.standing_band import StandingBand
from fns.kernels.windows import padding
from fns.operators.operator import Operator


def reach(path: float) -> float:
    """The band's edge over the largest wavenumber. A wide band saves iterations; a narrow one, time per pass."""
    return min(1.15 + 0.45 / path, 2.0)


def wave_sides(A: Operator, row: Tensor, scale: Tensor) -> tuple[str, ...]:
    """From how much the row sums on each side exceed those beside them. Waves die before they pass a periodic side."""
    sides = []
    for axis, n in enumerate(A.grid):
        if A.periodic[axis] or n < 4:
            sides.append("dirichlet")
            continue
        ends = torch.tensor([0, 1, n - 1, n - 2], device=A.device)
        sums = (A.row_sums[0].index_select(axis, ends).real / scale.index_select(axis, ends)).movedim(axis, 0)
        missing = -sum(value for value, offset in zip(row.tolist(), A.offsets, strict=True) if offset[axis] > 0)
        leaks = (sums[::2] - sums[1::2]).reshape(2, -1).median(1).values / max(missing, 1e-30)
        sides.append(side_with(float(leaks[0]), float(leaks[1]), closed_below=0.5))
    return tuple(sides)


def without_scale(band: StandingBand, laplacian: Tensor, scale: Tensor, squared: Tensor) -> tuple[Tensor, ...]:
    """1/√a (1, *grid), κ², and on the band −Δ√a/√a, with which −∇·a∇ is √a (−Δ − that) √a (Liouville).

    a is the scale without what the band cannot hold, or one number if it is uniform.
    `laplacian` and the last result are in units of the largest κ².
    """
    smallest, largest = torch.aminmax(scale[tuple(slice(1, -1, 2) if n > 2 else slice(None) for n in scale.shape)])
    if largest < 1.01 * smallest:
        return largest.rsqrt(), squared, torch.zeros_like(laplacian)
    modes = band.fine_cosines.forward(scale.log() / 2)[band.low] * (laplacian * -0.5).clamp_min(-30).exp()
    logs = band.fine_cosines.inverse(nn.functional.pad(modes, padding(band.grid, band.fine.grid)))
    coarse = band.cosines.inverse(modes * (modes.numel() / scale.numel()) ** 0.5)
    coarse = (coarse - coarse.mean()).exp()
    root = (-logs).exp()
    return (
        root[None],
        squared * (scale * root.square()),
        band.cosines.inverse(band.cosines.forward(coarse) * laplacian) / coarse,
    )
