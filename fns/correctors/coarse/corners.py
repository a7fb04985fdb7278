"""Corners at which two conducting blocks of a 2D grid touch, inside one merged cell.

Such a cell would tie the blocks together. So one of the two corner cells goes to the next merged cell of its own block.
"""

from dataclasses import dataclass

import numpy as np

from fns.kernels.compiling import Array
from fns.kernels.merging import Faces
from fns.kernels.red_black import ColouredGrid

_MOST = 200


@dataclass(frozen=True)
class Corners:
    """The cells (i, k) that move, and the step along the first axis that takes each into its block."""

    i: Array
    k: Array
    step: Array

    def _homes(self) -> tuple[tuple[Array, int, Array], ...]:
        return (self.i // 2, 0, self.k // 2), ((self.i + self.step) // 2, 0, self.k // 2)

    def restrict(self, grid: ColouredGrid, x: Array, b: Array, coarse: Array) -> None:
        (w0, _, w2), diagonal, _ = grid.arrays
        own = grid.places(self.i, 0, self.k)
        up, down, left, right = (grid.places(self.i + i, 0, self.k + k) for i, k in ((-1, 0), (1, 0), (0, -1), (0, 1)))
        r = (
            b[own]
            - diagonal[own] * x[own]
            + w0[up] * x[up]
            + w0[own] * x[down]
            + w2[left] * x[left]
            + w2[own] * x[right]
        )
        for home, sign in zip(self._homes(), (-1, 1), strict=True):
            np.add.at(coarse[:, 0], home[::2], sign * r)

    def prolong(self, grid: ColouredGrid, x: Array, coarse: Array, gain: float) -> None:
        old, new = self._homes()
        x[grid.places(self.i, 0, self.k)] += gain * (coarse[new] - coarse[old])


def cut_corners(faces: Faces, mass: Array, unsound: Array) -> tuple[Corners, Faces] | None:
    """The moves that mend the `unsound` merged cells, and the faces without the moved cells' ties. None if none do."""
    rows, _, columns = np.nonzero(unsound)
    if mass.shape[1] > 1 or len(rows) > _MOST:
        return None
    w0, w2 = faces[0].copy(), faces[2].copy()
    moves = []
    for row, column in zip(2 * rows, 2 * columns, strict=True):
        if not (0 < row < mass.shape[0] - 2 and 0 < column < mass.shape[2] - 2):
            return None
        masses = mass[row : row + 2, 0, column : column + 2]
        down, right = np.unravel_index(masses.argmax(), (2, 2))
        i, k, step_i, step_k = row + down, column + right, 2 * down - 1, 2 * right - 1
        # The cell may go only if its two outer neighbours stay well joined through the cell between them.
        ties = (min(i, i + step_i), 0, k), (i, 0, min(k, k + step_k))
        detour = min(w0[ties[0][0], 0, k + step_k], w2[i + step_i, 0, ties[1][2]], w0[ties[0]])
        if detour < 0.2 * max(w0[ties[0]], w2[ties[1]]):
            return None
        w0[ties[0]] = w2[ties[1]] = max(w0[row, 0, k], w2[i, 0, column])
        moves.append((i, k, step_i))
    return Corners(*np.array(moves).T), (w0, faces[1], w2)
