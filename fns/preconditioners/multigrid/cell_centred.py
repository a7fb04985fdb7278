"""Cell-centred multigrid for five- and seven-point diffusion: 2×2 cells merge, and the stencil stays as small.

That goes on for as long as the merged cells are sound. From the first grid on which they would join separate pores or
islands, or cut across an anisotropy, AMG takes over.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from fns.errors import Unsuitable
from fns.operators.operator import Operator, unit_offset
from fns.preconditioners.direct.banded import ReorderedBand
from fns.preconditioners.inverse import Inverse
from fns.preconditioners.linear_system import LinearSystem
from fns.preconditioners.method import Iteration, Method, parameter
from fns.preconditioners.multigrid.aggregation import AggregatesOverClassical, AggregationAMG
from fns.preconditioners.multigrid.algebraic import AlgebraicCycle
from fns.preconditioners.multigrid.classical import ClassicalCoarseSpace
from fns.preconditioners.multigrid.corners import Corners, Move, can_cut, cut_corners
from fns.preconditioners.multigrid.cycle import Cycle
from fns.preconditioners.multigrid.kernels import merging
from fns.preconditioners.multigrid.kernels.merging import Faces
from fns.preconditioners.multigrid.kernels.red_black import BLACK, PROLONG, RED, RESTRICT, START, STORE, ColouredGrid
from fns.preconditioners.work import Effort, Work
from fns.runtime import pages
from fns.runtime.compiling import NUMPY_TYPES, Array, host

_SMALLEST = 400  # merging ends at this many cells
_LARGEST_DIRECT = 1100  # where it ends earlier, a direct solve beats AMG up to this many
# The two-grid bound of a merged pair is 2 to 3 in a uniform medium.
_POOR = 10.0  # above this bound a pair is poor,
_MOST_POOR = 0.02  # which this share of the pairs may be
_UNSOUND = 100.0  # above this bound a pair must be cut apart
SWEEPS = 8  # half sweeps each way on a coarse grid; within one pass they cost little
_COARSER_WEIGHT = 1.45  # their relaxation weight
_WIDEST_SINGLE_CONTRAST = 1e7  # the widest range of the diagonal for single precision
_FEW_MASKED = 0.05  # a share of the cells
_NUMBERS_PER_CELL = 7  # what a cycle streams for each cell of the finest grid
_PASSES_OF_SET_UP = 5  # the set-up streams this many times as much


@dataclass(frozen=True)
class _Level:
    grid: ColouredGrid
    corners: Corners | None
    coarse_shape: tuple[int, ...]
    # Faces (axes, 2, samples): a sample, and the ones after them along the same axis.
    sampled: Array
    sweeps: int = SWEEPS
    # A view of this grid's row of `CellCentredCycle.weights`.
    weights: Array = field(default_factory=lambda: np.ones(1 + SWEEPS))
    # Whether its vectors come and go in the coloured layout.
    coloured: bool = False

    def down(self, r: Array) -> tuple[tuple[Array, Array], Array]:
        (stages, places), plain = _passes(self.sweeps)[0], r[:0] if self.coloured else r
        x, b = self.grid.new_vector(r.dtype), r if self.coloured else self.grid.new_vector(r.dtype)
        coarse = pages.zeros(self.coarse_shape, r.dtype)
        self.grid.run(stages, plain, x, b, coarse, self.weights[places])
        if self.corners:
            self.corners.restrict(x, b, coarse)
        return (x, b), coarse

    def up(self, r: Array, state: tuple[Array, Array], coarse: Array, with_product: bool) -> tuple[Array, None]:
        (stages, places), (x, b) = _passes(self.sweeps)[1], state
        if self.corners:
            self.corners.prolong(x, coarse, self.weights[0])
        if self.coloured:
            self.grid.run(stages[stages != STORE], r[:0], x, b, coarse, self.weights[places])
            return x, None
        self.grid.run(stages, out := pages.empty(r.shape, r.dtype), x, b, coarse, self.weights[places])
        return out, None


@functools.cache
def _passes(sweeps: int) -> list[tuple[Array, Array]]:
    """Return the stages down and up, each with the places of its weights in a row of the cycle's `weights`."""
    colours, places = np.resize([RED, BLACK], sweeps), np.arange(1, sweeps + 1)
    return [
        (np.r_[START, colours[1:], RESTRICT], np.r_[places, 0]),
        (np.r_[PROLONG, colours[::-1], STORE], np.r_[0, places[::-1], 0]),
    ]


def is_five_point(A: Operator) -> bool:
    return A.is_star and not A.dtype.is_complex


def _sampled(faces: Faces) -> Array:
    size = faces[0].size
    places, samples = np.arange(0, size, size // 1024 | 1), []
    for axis, face in enumerate(faces):
        pairs = [places, (places + math.prod(face.shape[axis + 1 :])) % size]
        samples.append(face.take(pairs) if face.shape[axis] > 2 else np.zeros((2, len(places))))
    return np.array(samples)


def _halved_axes(sampled: Array) -> Array:
    """Return 1 for each axis that conducts about as well as the best one, and 0 for the others."""
    strengths = np.array([np.exp(np.log(face[face > 0]).mean()) if (face > 0).any() else 0 for face in sampled[:, 0]])
    return ((strengths > 0) & (strengths > 0.4 * strengths.max())).astype(int)


def _matrix(faces: Faces, row_sums: Array) -> scipy.sparse.csr_array:
    """Assemble in double precision, with the diagonal summed anew so that no row sum is lost to rounding."""
    entries, diagonal = {}, row_sums.astype(float)
    for axis, face in enumerate(faces):
        if face.shape[axis] > 1:
            entries[unit_offset(3, axis, 1)], entries[unit_offset(3, axis, -1)] = -face, -np.roll(face, 1, axis)
            diagonal += face
            diagonal += np.roll(face, 1, axis)
    entries[0, 0, 0] = np.where(diagonal > 0, diagonal, 1)
    wraps = [face.shape[axis] > 1 and bool(face.take(-1, axis).any()) for axis, face in enumerate(faces)]
    return Operator.from_entries(entries, row_sums.shape, wraps).sparse.matrix


def _merged(
    faces: Faces, to_ground: Array, mass: Array, shifts: Array, most_poor: float = _MOST_POOR
) -> tuple[Faces, Array, Array] | None:
    """Coarsen by pairs. Return the coarse conductances, the row sums and the (row, column) of each unsound cell.

    Return None if too many pairs are poor.
    """
    axes, unsound = np.flatnonzero(shifts).tolist(), np.zeros((0, 2), int)
    for axis in axes:
        faces, to_ground, mass, bounds = merging.merge_pairs(faces, to_ground, mass, axis)
        if bounds.max() <= _POOR:
            continue
        poor = np.flatnonzero(bounds > _POOR)
        if len(poor) > most_poor * bounds.size:
            return None
        if len(poor := poor[bounds.take(poor) > _UNSOUND]):
            if axes != [0, 2] or mass.shape[1] > 1:
                return None
            rows, columns = np.divmod(poor, bounds.shape[2])
            unsound = np.r_[unsound, np.c_[rows, columns >> (axis == 0)]]
    return faces, to_ground, np.unique(unsound, axis=0) if len(unsound) else unsound


def _with_corners_cut(faces: Faces, mass: Array, shifts: Array, coarse: Faces, unsound: Array) -> list[Move] | None:
    """Return the moves that make the `unsound` cells sound. The rows around them are merged again, into `coarse`."""
    if not can_cut(mass.shape, unsound):
        return None
    near = np.unique(unsound[:, :1] + np.arange(-1, 2))
    rows = (2 * near[:, None] + np.arange(2)).ravel()
    rows = rows[rows < len(mass)]
    faces, mass = tuple(face[rows] for face in faces), mass[rows]
    if not (moves := cut_corners(faces, mass, np.c_[np.searchsorted(near, unsound[:, 0]), unsound[:, 1]])):
        return None
    # A row that follows a gap has lost the row before it, and keeps its mass.
    follows = np.diff(rows, prepend=-2) == 1
    mass[follows] = merging.weigh_cells(faces, mass)[2][follows]
    merged = _merged(faces, mass, mass, shifts, most_poor=1.0)
    if not merged or len(merged[2]):
        return None
    changed = np.unique(unsound[:, :1] + np.arange(-1, 1))
    for axis in (0, 2):
        coarse[axis][changed] = merged[0][axis][np.searchsorted(near, changed)]
    return [((int(rows[i]), k), step) for (i, k), step in moves]


def _coarsen(faces: Faces, row_sums: Array) -> tuple[_Level, Faces, Array] | None:
    # Two colours need an even length round a periodic axis.
    odd_ring = any(
        face.shape[axis] % 2 and face.shape[axis] > 1 and face.take(-1, axis).any() for axis, face in enumerate(faces)
    )
    if odd_ring or min(row_sums.shape[::2]) < 2 or not (shifts := _halved_axes(sampled := _sampled(faces))).any():
        return None
    diagonal, to_ground, mass = merging.weigh_cells(faces, row_sums)
    merged, moves = _merged(faces, to_ground, mass, shifts), None
    if not merged or (len(merged[2]) and not (moves := _with_corners_cut(faces, mass, shifts, merged[0], merged[2]))):
        return None
    del to_ground, mass
    grid = ColouredGrid(faces, diagonal, shifts)
    return _Level(grid, Corners(grid, moves) if moves else None, merged[1].shape, sampled), merged[0], merged[1]


class CellCentredCycle(Inverse):
    """A V-cycle. It raises `Unsuitable` if A is no M-matrix, or if not even its own cells can be merged.

    With `may_decline`, it also does where only those can, in 2D. AMG alone then follows the medium better.
    """

    def __init__(
        self,
        A: Operator,
        dtype: type,
        singular: bool,
        linear: bool,
        may_decline: bool = False,
        settings: "CellCentredMultigrid | None" = None,
    ) -> None:
        settings = settings or CellCentredMultigrid()
        self._levels: list[_Level] = []
        onward = np.array([A.offsets.index(unit_offset(A.dim, axis, 1)) for axis in range(A.dim)])
        read = merging.read_faces(host(A.per_point().coefficients[0]).reshape(-1, A.unknowns), onward, A.centre, dtype)
        if read is None:
            raise Unsuitable("it is not an M-matrix")
        shape = A.grid if A.dim == 3 else (A.grid[0], 1, A.grid[1])
        planes, row_sums = read[0].reshape(-1, *shape), read[1].reshape(shape)
        faces: Faces = (planes[0], planes[1] if A.dim == 3 else np.broadcast_to(dtype(0), shape), planes[-1])
        del read, planes
        while (row_sums.size > _SMALLEST or not self._levels) and (coarsened := _coarsen(faces, row_sums)):
            if not self._levels:
                self._row_sums = coarsened[0].grid.coloured(row_sums)
            level, faces, row_sums = coarsened
            self._levels.append(level)
        if not self._levels:
            raise Unsuitable("its cells cannot be merged")
        if may_decline and A.dim == 2 and len(self._levels) == 1 and row_sums.size > _LARGEST_DIRECT:
            raise Unsuitable("its medium varies too fast for merged cells")
        self.description = f"cell-centred multigrid on {len(self._levels) + 1} grids, red–black relaxation"
        # For each grid, the weight of its coarse correction and then that of each half sweep.
        self.weights: Array = np.full((len(self._levels), 1 + SWEEPS), _COARSER_WEIGHT, dtype)
        self.weights[0], self.weights[:, 0] = settings.omega, 1
        self.ends_in_aggregation = row_sums.size > _LARGEST_DIRECT
        matrix = _matrix(faces, row_sums)
        if not self.ends_in_aggregation:
            rest: Callable[[Array], Array] = ReorderedBand(matrix, null_pivot=1e-9 if singular else 1e-14).apply
        else:
            space = (
                AggregatesOverClassical(matrix, AggregationAMG(levels=1))
                if A.dim == 3
                else ClassicalCoarseSpace(matrix, matrix.diagonal())
            )
            below = AlgebraicCycle(matrix, space, True, singular, linear)
            rest = below.apply_twice if A.dim == 3 else below.apply
            self.description += f", over {below.description}"

        def coarsest(r: Array) -> Array:
            return rest(r.ravel().astype(float)).astype(r.dtype).reshape(r.shape)

        first, *others = (replace(level, weights=row) for level, row in zip(self._levels, self.weights, strict=True))
        first = replace(first, sweeps=2 * int(settings.sweeps))
        self._plain, self._coloured = (
            Cycle([finest, *others], coarsest) for finest in (first, replace(first, coloured=True))
        )

    @property
    def own_layout(self) -> "CellCentredCycle":  # type: ignore[override]
        return self

    @property
    def samples(self) -> list[Array]:
        return [level.sampled for level in self._levels]

    def apply(self, r: Array) -> Array:
        return self._plain.visit(r.astype(self.weights.dtype, copy=False)).ravel()

    def enter(self, vector: Tensor, gain: float, dtype: torch.dtype) -> Tensor:
        return torch.from_numpy(self._levels[0].grid.coloured(host(vector), NUMPY_TYPES[dtype], gain))

    def leave(self, vector: Tensor) -> Tensor:
        return torch.from_numpy(self._levels[0].grid.plain(vector.numpy()))

    def product_inside(self, x: Tensor, r: Tensor) -> tuple[Tensor, complex, complex]:
        image, energy, slope = self._levels[0].grid.product(x.numpy(), self._row_sums, r.numpy())
        return torch.from_numpy(image), energy, slope

    def solve_inside(self, r: Tensor) -> Tensor:
        return torch.from_numpy(self._coloured.visit(r.numpy().astype(self.weights.dtype, copy=False)))

    def adjoint(self) -> "CellCentredCycle":
        return self


def cycle_precision(system: LinearSystem) -> torch.dtype:
    return torch.float32 if system.facts.contrast < _WIDEST_SINGLE_CONTRAST and not system.linear else torch.float64


@dataclass(frozen=True)
class CellCentredMultigrid(Method):
    name = "cell_centred_multigrid"
    symmetric = needs_grid = True

    sweeps: int = parameter(3, "red–black sweeps each way on the finest grid", low=1, high=SWEEPS // 2)
    omega: float = parameter(1.17, "their relaxation weight", low=0.5, high=1.9)

    def unmet_need(self, system: LinearSystem) -> str | None:
        if is_five_point(system.stencil) and system.definite:
            return None
        return "it needs a real definite five- or seven-point stencil"

    def effort(self, system: LinearSystem) -> Effort:
        cycle = Work(streamed=_NUMBERS_PER_CELL * system.unknowns)
        return Effort(cycle * _PASSES_OF_SET_UP, cycle)

    def iteration(self, system: LinearSystem) -> Iteration:
        return Iteration("cg", cycle_precision(system))

    def setup(self, system: LinearSystem) -> CellCentredCycle:
        A, dtype = system.stencil, NUMPY_TYPES[cycle_precision(system)]
        # Masked cells cost AMG as much as any others.
        may_decline = system.has_multigrid and system.facts.isolated_points < _FEW_MASKED * system.unknowns
        return CellCentredCycle(A, dtype, system.singular, system.linear, may_decline, self)
