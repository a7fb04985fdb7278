"""Corners at which two conducting blocks of a 2D grid touch, inside one merged cell.

Such a cell would couple the blocks. So the lighter block's share of it goes to that block's next merged cell.
"""

import itertools
from collections.abc import Sequence

import numpy as np

from fns.preconditioners.multigrid.kernels.merging import Faces
from fns.preconditioners.multigrid.kernels.red_black import ColouredGrid
from fns.runtime.compiling import Array

Cell = tuple[int, int]
# A cell, and the step that takes it into its block.
Move = tuple[Cell, Cell]
_MOST = 100
_STEPS = ((-1, 0), (1, 0), (0, -1), (0, 1))
# A coupling is strong if it is at least this share of the one that it is compared with.
_STRONG = 0.03


class Corners:
    """Corrects the transfers of a grid for the cells that move."""

    def __init__(self, grid: ColouredGrid, moves: Sequence[Move]) -> None:
        (i, k), (down, right) = np.array(moves).transpose(1, 2, 0)
        (w0, _, w2), diagonal = grid.coefficients.faces, grid.coefficients.diagonal
        self._own = cells = grid.places(i, 0, k)
        self._around = around = np.array([*(grid.places(i + a, 0, k + b) for a, b in _STEPS), cells])
        self._entries = np.array([w0[around[0]], w0[cells], w2[around[2]], w2[cells], -diagonal[cells]])
        width = (grid.shape[2] + 1) // 2
        self._old, self._new = i // 2 * width + k // 2, (i + down) // 2 * width + (k + right) // 2

    def restrict(self, x: Array, b: Array, coarse: Array) -> None:
        r = b[self._own] + (self._entries * x[self._around]).sum(0)
        np.subtract.at(coarse.reshape(-1), self._old, r)
        np.add.at(coarse.reshape(-1), self._new, r)

    def prolong(self, x: Array, coarse: Array, gain: float) -> None:
        x[self._own] += gain * (coarse.take(self._new) - coarse.take(self._old))


def _beside(cell: Cell, step: Cell) -> Cell:
    return cell[0] + step[0], cell[1] + step[1]


class _Couplings:
    """A grid's faces, by cell and step."""

    def __init__(self, faces: Faces) -> None:
        self.faces = faces

    def _place(self, cell: Cell, step: Cell) -> tuple[Array, tuple[int, int, int]]:
        return self.faces[2 * abs(step[1])], (cell[0] + min(step[0], 0), 0, cell[1] + min(step[1], 0))

    def __call__(self, cell: Cell, step: Cell) -> float:
        face, index = self._place(cell, step)
        return float(face[index])

    def limit(self, cell: Cell, step: Cell, most: float) -> None:
        face, index = self._place(cell, step)
        face[index] = min(face[index], most)


def _block(couplings: _Couplings, seed: Cell, cells: list[Cell], least: float) -> list[Cell]:
    block = [seed]
    for cell, step in ((cell, step) for cell in block for step in _STEPS):
        if (other := _beside(cell, step)) in cells and other not in block and couplings(cell, step) >= least:
            block.append(other)
    return block


def _cut_one(couplings: _Couplings, masses: dict[Cell, float]) -> list[Move]:
    """Cut the lighter block out of one merged cell. Return no moves if it needs the couplings that it would lose."""
    *_, second, heaviest = sorted(reversed(masses), key=masses.__getitem__)
    staying = _block(couplings, heaviest, list(masses), _STRONG * masses[second] / 4)
    rest = [cell for cell in masses if cell not in staying]
    if not rest:
        return []
    seed = max(rest, key=masses.__getitem__)
    block = _block(couplings, seed, rest, _STRONG * masses[seed] / 4)
    outer = [(cell, step) for cell in block for step in _STEPS if _beside(cell, step) not in masses]
    shared = [step for step in _STEPS if all((cell, step) in outer for cell in block)]
    if not shared:
        return []
    home = max(shared, key=lambda step: sum(couplings(cell, step) for cell in block))
    for cell, step in outer:
        # Another way must lead from the new home to this neighbour.
        detour = min(couplings(cell, home), couplings(_beside(cell, home), step), couplings(_beside(cell, step), home))
        if step != home and detour < 0.1 * couplings(cell, step):
            return []
    edges = list(itertools.product(block, _STEPS))
    weak = max(
        couplings(cell, step) for cell, step in edges if (cell, step) not in outer and _beside(cell, step) not in block
    )
    for cell, step in edges:
        couplings.limit(cell, step, weak)
    return [(cell, home) for cell in block]


def can_cut(shape: tuple[int, ...], unsound: Array) -> bool:
    """Return whether the `unsound` merged cells (row, column) are few, and away from the sides."""
    return len(unsound) <= _MOST and bool(((unsound > 0) & (2 * unsound < np.array(shape[::2]) - 2)).all())


def cut_corners(faces: Faces, mass: Array, unsound: Array) -> list[Move] | None:
    """Return the moves that make these merged cells sound. The moved cells' couplings are taken out of `faces`."""
    couplings, moves = _Couplings(faces), []
    for row, column in (2 * unsound).tolist():
        cells = itertools.product((row, row + 1), (column, column + 1))
        if not (more := _cut_one(couplings, {(i, k): float(mass[i, 0, k]) for i, k in cells})):
            return None
        moves += more
    return moves
