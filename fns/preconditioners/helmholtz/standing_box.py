"""Fitting a wave operator into a box of standing modes: its sides, its PMLs and a varying density."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from fns.kernels.vectors import multiply
from fns.kernels.windows import padding
from fns.operators.operator import Operator
from fns.preconditioners.helmholtz.medium import radians_per_point, scale_and_wavenumber, typical_row, wavenumber_range
from fns.preconditioners.helmholtz.pml import PML
from fns.preconditioners.helmholtz.standing_band import StandingBand
from fns.preconditioners.inverse import Approximation
from fns.preconditioners.transform.boundaries import boundary_with
from fns.structure.facts import Facts
from fns.structure.pml import Margins


def _sides(A: Operator, row: Tensor, scale: Tensor) -> tuple[str, ...]:
    """Tell each side's kind from how much its row sums exceed those beside them.

    Waves die before they pass a periodic side.
    """
    sides = []
    for axis, n in enumerate(A.grid):
        if A.periodic[axis] or n < 4:
            sides.append("dirichlet")
            continue
        ends = torch.tensor([0, 1, n - 1, n - 2], device=A.device)
        sums = (A.row_sums[0].index_select(axis, ends).real / scale.index_select(axis, ends)).movedim(axis, 0)
        missing = -sum(value for value, offset in zip(row.tolist(), A.offsets, strict=True) if offset[axis] > 0)
        end_sums = (sums[::2] - sums[1::2]).reshape(2, -1).median(1).values / max(missing, 1e-30)
        sides.append(boundary_with(float(end_sums[0]), float(end_sums[1]), closed_below=0.5))
    return tuple(sides)


def _without_scale(band: StandingBand, laplacian: Tensor, scale: Tensor, squared: Tensor) -> tuple[Tensor, ...]:
    """Return 1/√a (1, *grid), κ², and on the band −Δ√a/√a, with which −∇·a∇ is √a (−Δ − that) √a (Liouville).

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


class WaveBox:
    """A wave operator in a box of standing modes.

    `low` and `high` bound κ outside the absorbing layers, and `loss` is the absorption that is left there. Matched
    layers are replaced by a sponge that is `sponge` of the longest wavelengths wide.
    """

    def __init__(self, A: Operator, sponge: float = 1.2) -> None:
        self.A = A = A.per_point()
        scales, (squared,) = scale_and_wavenumber(A)
        self.row, scale = typical_row(A, scales), scales[0]
        self.sides, self.layers = _sides(A, self.row, scale), PML.of(A)
        inside = squared if self.layers is None else squared[self.layers.inner]
        self.low, self.high, self.loss = wavenumber_range(inside[(slice(None, None, 2),) * A.dim])
        self.margins: Margins = []
        if layers := self.layers:
            self.margins = margins = layers.margins(sponge * 2 * math.pi / float(self.low))
            scale, squared = layers.extended(scale, margins), layers.in_sponge(squared, margins)
            self.sides = tuple(
                "dirichlet" if all(widths) else side for side, widths in zip(self.sides, margins, strict=True)
            )
        self.scale, self.squared = scale, squared

    def split(self, edge: float) -> "SplitBox":
        """Return it with a band that ends at `edge` times the largest wavenumber."""
        A, row = self.A, self.row
        angles = (edge * radians_per_point(A, row, float(self.high))).nan_to_num(math.pi).clamp_max(math.pi)
        band = StandingBand(self.sides, tuple(self.squared.shape), angles.tolist())
        on_cosines = band.laplacian(row, A.offsets, cosines=True)
        unscaled = _without_scale(band, on_cosines / self.high**2, self.scale, self.squared)
        return SplitBox(self, band, angles, band.laplacian(row, A.offsets), on_cosines, *unscaled)


@dataclass(frozen=True)
class SplitBox:
    """The box's modes, split at `angles`. The last three fields are those of `_without_scale`."""

    box: WaveBox
    band: StandingBand
    angles: Tensor
    laplacian: Tensor
    cosine_laplacian: Tensor
    root: Tensor
    squared: Tensor
    bending: Tensor

    def outside(self, typical: Tensor) -> Tensor:
        """Return the multiplier beyond the band, where nothing resonates. The bound keeps it finite inside."""
        return (self.laplacian - typical).clamp_min(0.1 * self.box.high**2).reciprocal()[None]

    def around(self, solve: Approximation, description: str) -> tuple[Approximation, str]:
        """Return an approximate inverse of A, from one of L − κ² on the box's modes.

        `solve` may overwrite its argument.
        """
        T, layers = self.band.fine, self.box.layers
        window = self.root if self.root.ndim else None

        def apply(r: Tensor) -> Tensor:
            spectrum = T.forward(r if window is None else multiply(r, window), overwrite=window is not None)
            e = T.inverse(solve(spectrum), overwrite=True)
            return e if window is None else multiply(e, window, overwrite=True)

        if layers is None:
            return apply, description
        return layers.around(apply, description, self.box.margins)

    @property
    def gain(self) -> float:
        """A uniform scale is left to the `solve` of `around`, which spares two passes over the grid."""
        return 1.0 if self.root.ndim else float(self.root) ** 2

    def by_bands(self, solve: Approximation, band: StandingBand, outside: Tensor) -> Approximation:
        """`solve` for the modes of `band`, and the multiplier `outside` for the others."""
        gain = self.gain
        outside = outside * gain

        def apply(spectrum: Tensor) -> Tensor:
            solved = solve(spectrum[band.low] * gain)
            spectrum = multiply(spectrum, outside, overwrite=True)
            spectrum[band.low] = solved
            return spectrum

        return apply


def why_not_waves(facts: Facts) -> str | None:
    """Name the need of the methods on the low band that A does not meet."""
    if not facts.open_waves:
        return "A is no complex wave operator with absorbing boundaries"
    return "the stencil is uniform" if facts.A.uniform else None
