"""Perfectly matched layers (PML), which no Fourier term resembles.

The waves inside do not depend on what absorbs them. So the Fourier terms work on the inner grid, set in a sponge of
their own, and a second step mends the layers. In 2D they are a thin frame, which is solved directly. In 3D that step is
fast diagonalisation for the same layers round a stratified, damped medium.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor, nn

from fns.correctors.base import add
from fns.kernels.compiling import Array, along, host, trailing
from fns.kernels.vectors import multiply
from fns.operators.operator import Operator, unit_offset
from fns.preconditioners.direct.subset import SubsetInverse, rows_of
from fns.preconditioners.inverse import Approximation, Inverse
from fns.preconditioners.transform.axis import Axis
from fns.preconditioners.transform.fast_diagonalisation import SeparableInverse
from fns.preconditioners.transform.fit import SeparableFit
from fns.transforms import fast_length

Margins = list[tuple[int, int]]
_STRETCHED = 2e-3
# The limits of the sponge's width in points, and its strength.
_NARROWEST, _WIDEST, _STRENGTH = 16, 80, 1.5


def _couplings(A: Operator, axis: int) -> list[int]:
    return [A.offsets.index(unit_offset(A.dim, axis, step)) for step in (-1, 1)]


def _middle_line(A: Operator, axis: int) -> Array:
    """The coefficients (offsets, n) along this axis through the middle of the grid."""
    index = (slice(None) if other == axis else n // 2 for other, n in enumerate(A.grid))
    return host(A.coefficients[0][(slice(None), *index)])


def _stretch_ratios(A: Operator, axis: int) -> Array:
    """The couplings (2, n) along an axis over those across it: 1/s², for any density and scaling of the rows."""
    line = _middle_line(A, axis).astype(complex)
    across = line[_couplings(A, axis - 1 if axis else 1)].sum(0)
    return line[_couplings(A, axis)] / np.where(across == 0, np.inf, across)


def _widths_for_pad(margins: Margins) -> list[int]:
    return [width for sides in reversed(margins) for width in sides]


@dataclass(frozen=True)
class PML:
    """`widths` has the points in the low and the high layer of each axis. `sign` is that of their absorption."""

    A: Operator
    widths: Margins
    sign: float

    @staticmethod
    def of(A: Operator) -> "PML | None":
        has_neighbours = {(0, 1), (0, -1), (1, 0), (-1, 0)} <= set(A.offsets)
        if not (A.is_star or has_neighbours):
            return None
        widths, total = [], 0.0
        for axis, n in enumerate(A.grid):
            ratio = _stretch_ratios(A, axis).sum(0)
            phases = np.angle(ratio * ratio[n // 2].conjugate())
            plain = np.abs(phases) < _STRETCHED
            # The outermost rows lack a neighbour, which can look like a stretch.
            low, high = (width * (width > 1) for width in (int(plain.argmax()), int(plain[::-1].argmax())))
            widths.append((low, high))
            total -= bool(low) * phases[low - 1] + bool(high) * phases[-high]
        fits = all(n - sum(sides) >= max(4, n // 4) for n, sides in zip(A.grid, widths, strict=True))
        return PML(A, widths, math.copysign(1, total)) if fits and np.any(widths) else None

    @property
    def inner(self) -> tuple[slice, ...]:
        return tuple(slice(low, n - high) for n, (low, high) in zip(self.A.grid, self.widths, strict=True))

    def margins(self, points: float) -> Margins:
        """About that many points of sponge on each side, which bring an axis to a length with a fast sine transform."""
        width = int(np.clip(points, _NARROWEST, _WIDEST))
        width = width if self.A.dim == 2 else min(width, max(np.max(self.widths), 12))
        margins = []
        for part, (low, high) in zip(self.inner, self.widths, strict=True):
            n, sides = part.stop - part.start, bool(low) + bool(high)
            added = fast_length(n + sides * width + 1) - 1 - n if sides else 0
            margins.append((first := added // sides if low else 0, added - first))
        return margins

    def extended(self, field: Tensor, margins: Margins) -> Tensor:
        return nn.functional.pad(field[self.inner][None], _widths_for_pad(margins), mode="replicate")[0]

    def in_sponge(self, squared: Tensor, margins: Margins) -> Tensor:
        squared = self.extended(squared, margins)
        damping = squared.real.new_zeros(())
        for axis, (n, (low, high)) in enumerate(zip(squared.shape, margins, strict=True)):
            place = torch.arange(n).to(damping)
            depth = ((low - place) / max(low, 1)).maximum((place + high + 1 - n) / max(high, 1)).clamp_min(0)
            damping = damping + along(depth.square(), axis, squared.ndim)
        return squared + squared.real * damping * (1j * self.sign * _STRENGTH)

    def _frame(self) -> tuple[Inverse, Tensor | None]:
        outside = np.ones(self.A.grid, bool)
        outside[self.inner] = False
        points = np.flatnonzero(outside)
        return SubsetInverse(self.A, points, rows_of(self.A, points)), None

    def _second_difference(self, axis: int) -> Array:
        """The bands (n, 3) along an axis, stretched in the layers as A's are."""
        A, part = self.A, self.inner[axis]
        ties, middle = _stretch_ratios(A, axis), _middle_line(A, axis)[:, A.grid[axis] // 2]
        ties[:, part] = np.median(ties[:, part].real)
        ties *= middle[_couplings(A, axis - 1 if axis else 1)].sum() / (middle.sum() - middle[A.centre]) * A.dim * 2
        ties[0, 0], ties[1, -1] = ties[1, 0], ties[0, -1]
        bands = np.stack([-ties[0], ties.sum(0), -ties[1]], 1)
        bands[0, 0] = bands[-1, 2] = 0
        return bands

    def _strata(self, squared: Array) -> tuple[int, Array]:
        """The axis along which κ² varies most in the layers, and for each plane across it, a damped mean of κ²."""
        # The outermost rows also hold what leaks through the sides.
        in_layers = np.pad(squared[1:-1, 1:-1, 1:-1], 1, "edge")
        in_layers[self.inner] = np.nan
        found = []
        for axis in range(3):
            planes = np.ma.masked_invalid(np.moveaxis(in_layers, axis, 0)[:, ::3, ::3].reshape(self.A.grid[axis], -1))
            found.append((planes.mean(1).filled(planes.mean()), planes.std(1).filled(0)))
        axis = int(np.argmin([spread.mean() for _, spread in found]))
        mean, spread = found[axis]
        return axis, mean + 1j * self.sign * (0.7 * spread + 0.03 * np.abs(mean))

    def _stratified_medium(self) -> tuple[Inverse, Tensor]:
        """The inverse of the reference, and the factor that takes each of A's rows to the reference's."""
        A, lines = self.A, [self._second_difference(axis) for axis in range(3)]
        own = A.coefficients[:, _couplings(A, 0)[0]] + A.coefficients[:, _couplings(A, 0)[1]]
        factor = along(torch.from_numpy(lines[0][:, ::2].sum(1)).to(own), 0, 3) / own
        line, squared = self._strata(host(-(A.row_sums * factor)[0].real))
        ones = [np.tile(np.array([0, 1 + 0j, 0]), (n, 1)) for n in A.grid]
        axes = {axis: Axis(ones[axis], lines[axis], False, 0.0) for axis in range(3) if axis != line}
        first, second = axes
        axes[second] = axes[first] if axes[first].equals(axes[second]) else axes[second]
        bands = np.stack([lines[line] - squared[:, None] * ones[line], ones[line], ones[line], 0 * ones[line]])
        fit = SeparableFit(line, axes, bands, 0.0, 0.0)
        return SeparableInverse(replace(A, periodic=(False,) * 3), fit, definite=False), factor

    def around(self, solve: Approximation, description: str, margins: Margins) -> tuple[Approximation, str]:
        """An approximate inverse of A, from one for the grid with its sponge."""
        A, inner = self.A, trailing(*self.inner)
        mend, factor = self._frame() if A.dim == 2 else self._stratified_medium()
        to_grid = np.subtract(_widths_for_pad(self.widths), _widths_for_pad(margins)).tolist()

        def apply(r: Tensor) -> Tensor:
            e = nn.functional.pad(solve(nn.functional.pad(r[inner], _widths_for_pad(margins))), to_grid)
            left = A.residual(e, r)
            return add(e, mend.with_gradient(left if factor is None else multiply(left, factor, overwrite=True)))

        return apply, f"{description}, PML by {mend.description}"
