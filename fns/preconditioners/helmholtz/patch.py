"""Waves in a medium that is separable but for one box, such as a photonic design region on its waveguide.

The box is solved directly, inside a PML of its own. What scatters there is then known well enough for fast
diagonalisation to carry it through the rest.
"""

import math
from dataclasses import dataclass

import numpy as np

from fns.operators.operator import Operator
from fns.preconditioners.direct.factors import planar_effort
from fns.preconditioners.direct.subset import SubsetInverse, rows_of
from fns.preconditioners.transform.fit import SeparableFit
from fns.preconditioners.work import Effort, Work
from fns.runtime.compiling import Array, host

_GAP = 1  # points between the box and its PML
_LAYER = 6  # points in that PML
_ATTENUATION = 4.0  # the layer takes this many nepers from the longest wave that crosses it once
_LARGEST_SHARE = 0.4  # of the grid


@dataclass(frozen=True)
class Patch:
    """A part of the grid. `box` is where A differs from the fit, and `ranges` are its points along each axis."""

    A: Operator
    box: list[tuple[int, int]]
    ranges: list[Array]

    @staticmethod
    def find(A: Operator, fit: SeparableFit) -> "Patch | None":
        """Return None if nothing differs, or too much."""
        if fit.share >= _LARGEST_SHARE:
            return None
        diagonal = host(A.diagonal[0])
        differs = np.abs(diagonal - fit.diagonal()) > 1e-6 * np.abs(diagonal)
        if not differs.any():
            return None
        used = (np.flatnonzero(differs.any(tuple(set(range(A.dim)) - {axis}))) for axis in range(A.dim))
        box, margin = [(int(places[0]), int(places[-1])) for places in used], _GAP + _LAYER
        ranges = [
            np.arange(n)[max(low - margin, 0) : high + margin + 1] for n, (low, high) in zip(A.grid, box, strict=True)
        ]
        patch = Patch(A, box, ranges)
        return patch if patch.unknowns <= _LARGEST_SHARE * A.unknowns else None

    @property
    def unknowns(self) -> int:
        return math.prod(map(len, self.ranges))

    @property
    def effort(self) -> Effort:
        """Count its LU. In 3D, the dense separators take most of the flops."""
        setup, iteration = planar_effort(self.unknowns)
        front = self.unknowns / max(map(len, self.ranges))
        return Effort(setup + Work(serial_flops=20 * front**3), iteration)

    def inverse(self, sign: float) -> SubsetInverse:
        """`sign` is that of the absorption in A's own layers."""
        A, places = self.A, np.array(np.meshgrid(*self.ranges, indexing="ij")).reshape(self.A.dim, -1)
        points = np.ravel_multi_index(tuple(places), A.grid)
        rows = rows_of(A, points)
        sums = rows.sum(0)
        wavenumber = np.quantile(np.abs(2 * A.dim * sums / (sums - rows[A.centre])), 0.1) ** 0.5
        strength = (0.5 + 1j * sign) * min(3 * _ATTENUATION / (_LAYER * wavenumber + 1e-9), 30)

        def stretch(axis: int, shift: float) -> Array:
            (low, high), place = self.box[axis], places[axis] + shift
            return 1 + strength * ((np.maximum(low - place, place - high) - _GAP).clip(0) / _LAYER) ** 2

        for row, offset in zip(rows, A.offsets, strict=True):
            for axis in np.flatnonzero(offset).tolist():
                row /= stretch(axis, 0) * stretch(axis, offset[axis] / 2)
        rows[A.centre] += sums - rows.sum(0)
        return SubsetInverse(A, points, rows)
