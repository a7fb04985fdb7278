"""The fast coarse space for five- and seven-point diffusion: 2×2 cells merge into one, and the stencil stays as small.

That goes on for as long as the merged cells are sound. From the first grid on which they would join separate pores or
islands, or cut across an anisotropy, pairwise aggregation takes over.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse

from fns.correctors.banded import ReorderedBand
from fns.correctors.base import HostInverse
from fns.correctors.coarse.aggregation import Aggregates
from fns.correctors.coarse.cycle import AlgebraicCycle
from fns.kernels import red_black
from fns.kernels.compiling import Array, host
from fns.kernels.red_black import BLACK, PROLONG, RED, RESTRICT, START, Faces
from fns.operators.operator import Operator, unit_offset

_DOWN, _UP = np.array([START, BLACK, RED, BLACK, RESTRICT]), np.array([PROLONG, BLACK, RED, BLACK, RED])
_SMALLEST = 400
_MOST_POOR, _WORST_BOUND = 0.02, 100.0
# The relaxation weight, and that of the coarse correction.
WEIGHTS = (1.25, 1.0)


@dataclass(frozen=True)
class _Grid:
    faces: Faces
    diagonal: Array
    shifts: Array
    coarse_shape: tuple[int, ...]


def is_five_point(A: Operator) -> bool:
    plain = {unit_offset(A.dim, axis, step) for axis in range(A.dim) for step in (-1, 0, 1)}
    return A.dim > 1 and set(A.offsets) == plain and not A.dtype.is_complex


def _halved_axes(faces: Faces) -> Array:
    """1 for the axes that conduct about as well as the best one."""
    strengths = np.zeros(3)
    for axis, face in enumerate(faces):
        sample = face.ravel()[:: face.size // 2048 | 1]
        if face.shape[axis] > 2 and sample.any():
            strengths[axis] = np.exp(np.log(sample[sample > 0]).mean())
    return ((strengths > 0) & (strengths > 0.4 * strengths.max())).astype(int)


def _matrix(faces: Faces, surplus: Array) -> scipy.sparse.csr_array:
    """In double precision, with the diagonal summed anew so that no leak is lost to rounding."""
    entries, diagonal = {}, surplus.astype(float)
    for axis, face in enumerate(faces):
        if face.shape[axis] > 1:
            entries[unit_offset(3, axis, 1)], entries[unit_offset(3, axis, -1)] = -face, -np.roll(face, 1, axis)
            diagonal += face
            diagonal += np.roll(face, 1, axis)
    entries[0, 0, 0] = np.where(diagonal > 0, diagonal, 1)
    wraps = [bool(face.take(-1, axis).any()) for axis, face in enumerate(faces)]
    return Operator.from_entries(entries, surplus.shape, wraps).sparse.matrix


class MergedCells(HostInverse):
    """A V(2,2) cycle. `grids` is empty if A is no M-matrix, or if not even its own cells can be merged."""

    def __init__(self, A: Operator, dtype: type, singular: bool, linear: bool) -> None:
        self.grids: list[_Grid] = []
        self.weights: Array = np.array(WEIGHTS, dtype)
        onward = np.array([A.offsets.index(unit_offset(A.dim, axis, 1)) for axis in range(A.dim)])
        read = red_black.read_faces(host(A.per_point().coefficients[0]).reshape(-1, A.points), onward, A.centre, dtype)
        if read is None:
            return
        shape = A.grid if A.dim == 3 else (A.grid[0], 1, A.grid[1])
        planes, surplus = read[0].reshape(-1, *shape), read[1].reshape(shape)
        faces = planes[0], planes[1] if A.dim == 3 else np.zeros(shape, dtype), planes[-1]
        while surplus.size > _SMALLEST or not self.grids:
            # Two colours need an even length round a periodic axis.
            odd_ring = any(face.shape[axis] % 2 and face.take(-1, axis).any() for axis, face in enumerate(faces))
            if odd_ring or surplus.shape[2] < 2 or not (shifts := _halved_axes(faces)).any():
                break
            diagonal = red_black.diagonal_of(faces, surplus)
            merged, merged_surplus, poor, worst = red_black.merge_cells(faces, surplus, diagonal, shifts)
            if poor > _MOST_POOR or worst > _WORST_BOUND:
                break
            self.grids.append(_Grid(faces, diagonal, shifts, merged_surplus.shape))
            faces, surplus = merged, merged_surplus
        if not self.grids:
            return
        self.description = f"merged cells on {len(self.grids) + 1} grids, red–black relaxation"
        matrix = _matrix(faces, surplus)
        if surplus.size <= _SMALLEST:
            self._rest = ReorderedBand(matrix, null_pivot=1e-9 if singular else 1e-14).solve
        else:
            below = AlgebraicCycle(matrix, Aggregates(matrix, hermitian=True), True, singular, linear)
            self._rest = below.accelerated
            self.description += f", over {below.description}"

    def solve(self, r: Array) -> Array:
        return self._visit(0, r.astype(self.weights.dtype, copy=False).reshape(self.grids[0].diagonal.shape)).ravel()

    def _visit(self, depth: int, b: Array) -> Array:
        if depth == len(self.grids):
            return self._rest(b.ravel().astype(float)).astype(b.dtype).reshape(b.shape)
        grid, x = self.grids[depth], np.empty_like(b)
        coarse = np.zeros(grid.coarse_shape, b.dtype)
        red_black.run_stages(_DOWN, x, b, grid.faces, grid.diagonal, coarse, grid.shifts, self.weights)
        coarse = self._visit(depth + 1, coarse)
        red_black.run_stages(_UP, x, b, grid.faces, grid.diagonal, coarse, grid.shifts, self.weights)
        return x

    def adjoint(self) -> "MergedCells":
        return self
