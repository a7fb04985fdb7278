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
from fns.kernels import pages
from fns.kernels.compiling import NUMPY_TYPES, Array, host
from fns.operators.operator import Operator, unit_offset
from fns.preconditioners.base import Estimate, Preconditioner, Tier
from fns.preconditioners.direct.banded import ReorderedBand
from fns.preconditioners.inverse import Inverse
from fns.preconditioners.linear_system import NO_GRID, NOT_ON_THE_CPU, LinearSystem
from fns.preconditioners.multigrid.aggregation import AggregatesOverClassical
from fns.preconditioners.multigrid.algebraic import AlgebraicCycle
from fns.preconditioners.multigrid.classical import ClassicalCoarseSpace
from fns.preconditioners.multigrid.corners import Corners, Move, can_cut, cut_corners
from fns.preconditioners.multigrid.cycle import Cycle
from fns.preconditioners.multigrid.kernels import merging
from fns.preconditioners.multigrid.kernels.merging import Faces
from fns.preconditioners.multigrid.kernels.red_black import BLACK, PROLONG, RED, RESTRICT, START, STORE, ColouredGrid

# Merging ends at the first size. Where it ends earlier, a direct solve beats aggregation up to the second.
_SMALLEST, _LARGEST_DIRECT = 400, 1100
# Limits on the two-grid bound of a merged pair, which is 2 to 3 in a uniform medium.
_POOR, _MOST_POOR, _UNSOUND = 10.0, 0.02, 100.0
# Half sweeps each way on the finest grid and on the others. Within one pass they cost little.
_FINEST_SWEEPS, SWEEPS = 6, 8
_FINEST_WEIGHT, _COARSER_WEIGHT = 1.17, 1.45
_WIDEST_SINGLE_CONTRAST, _FEW_MASKED = 1e7, 0.05
_SETUP_PER_UNKNOWN, _ITERATION_PER_UNKNOWN, _ITERATIONS = 30, 7, 10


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
    """The stages on the way down and up, each with the places of its weights in a row of `CellCentredCycle.weights`."""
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
    """1 for the axes that conduct about as well as the best one."""
    strengths = np.array([np.exp(np.log(own[own > 0]).mean()) if (own > 0).any() else 0 for own in sampled[:, 0]])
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
    wraps = [face.shape[axis] > 1 and bool(face.take(-1, axis).any()) for axis, face in enumerate(faces)]
    return Operator.from_entries(entries, surplus.shape, wraps).sparse.matrix


def _merged(
    faces: Faces, leak: Array, mass: Array, shifts: Array, most_poor: float = _MOST_POOR
) -> tuple[Faces, Array, Array] | None:
    """The coarse faces and surplus, and the (row, column) of each unsound cell. None if it is past mending."""
    axes, unsound = np.flatnonzero(shifts).tolist(), np.zeros((0, 2), int)
    for axis in axes:
        faces, leak, mass, bounds = merging.merge_pairs(faces, leak, mass, axis)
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
    return faces, leak, np.unique(unsound, axis=0) if len(unsound) else unsound


def _mended(faces: Faces, mass: Array, shifts: Array, coarse: Faces, unsound: Array) -> list[Move] | None:
    """The moves that make the `unsound` cells sound. The rows around them are merged again, into `coarse`."""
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


def _coarsen(faces: Faces, surplus: Array) -> tuple[_Level, Faces, Array] | None:
    # Two colours need an even length round a periodic axis.
    odd_ring = any(
        face.shape[axis] % 2 and face.shape[axis] > 1 and face.take(-1, axis).any() for axis, face in enumerate(faces)
    )
    if odd_ring or min(surplus.shape[::2]) < 2 or not (shifts := _halved_axes(sampled := _sampled(faces))).any():
        return None
    diagonal, leak, mass = merging.weigh_cells(faces, surplus)
    merged, moves = _merged(faces, leak, mass, shifts), None
    if not merged or (len(merged[2]) and not (moves := _mended(faces, mass, shifts, merged[0], merged[2]))):
        return None
    del leak, mass
    grid = ColouredGrid(faces, diagonal, shifts)
    return _Level(grid, Corners(grid, moves) if moves else None, merged[1].shape, sampled), merged[0], merged[1]


class CellCentredCycle(Inverse):
    """A V-cycle. It raises `Unsuitable` if A is no M-matrix, or if not even its own cells can be merged.

    With `may_decline`, it also does where only those can, in 2D. AMG alone then follows the medium better.
    """

    def __init__(self, A: Operator, dtype: type, singular: bool, linear: bool, may_decline: bool = False) -> None:
        self._levels: list[_Level] = []
        onward = np.array([A.offsets.index(unit_offset(A.dim, axis, 1)) for axis in range(A.dim)])
        read = merging.read_faces(host(A.per_point().coefficients[0]).reshape(-1, A.points), onward, A.centre, dtype)
        if read is None:
            raise Unsuitable("it is not an M-matrix")
        shape = A.grid if A.dim == 3 else (A.grid[0], 1, A.grid[1])
        planes, surplus = read[0].reshape(-1, *shape), read[1].reshape(shape)
        faces: Faces = (planes[0], planes[1] if A.dim == 3 else np.broadcast_to(dtype(0), shape), planes[-1])
        del read, planes
        while (surplus.size > _SMALLEST or not self._levels) and (coarsened := _coarsen(faces, surplus)):
            if not self._levels:
                self._surplus = coarsened[0].grid.coloured(surplus)
            level, faces, surplus = coarsened
            self._levels.append(level)
        if not self._levels:
            raise Unsuitable("its cells cannot be merged")
        if may_decline and A.dim == 2 and len(self._levels) == 1 and surplus.size > _LARGEST_DIRECT:
            raise Unsuitable("its medium varies too fast for merged cells")
        self.description = f"cell-centred multigrid on {len(self._levels) + 1} grids, red–black relaxation"
        # For each grid, the weight of its coarse correction and then that of each half sweep.
        self.weights: Array = np.full((len(self._levels), 1 + SWEEPS), _COARSER_WEIGHT, dtype)
        self.weights[0], self.weights[:, 0] = _FINEST_WEIGHT, 1
        self.ends_in_aggregation = surplus.size > _LARGEST_DIRECT
        matrix = _matrix(faces, surplus)
        if not self.ends_in_aggregation:
            rest: Callable[[Array], Array] = ReorderedBand(matrix, null_pivot=1e-9 if singular else 1e-14).apply
        else:
            space = AggregatesOverClassical(matrix) if A.dim == 3 else ClassicalCoarseSpace(matrix, matrix.diagonal())
            below = AlgebraicCycle(matrix, space, True, singular, linear)
            rest = below.apply_twice if A.dim == 3 else below.apply
            self.description += f", over {below.description}"

        def coarsest(r: Array) -> Array:
            return rest(r.ravel().astype(float)).astype(r.dtype).reshape(r.shape)

        first, *others = (replace(level, weights=own) for level, own in zip(self._levels, self.weights, strict=True))
        first = replace(first, sweeps=_FINEST_SWEEPS)
        self._plain, self._coloured = (
            Cycle([own, *others], coarsest) for own in (first, replace(first, coloured=True))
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
        image, energy, slope = self._levels[0].grid.product(x.numpy(), self._surplus, r.numpy())
        return torch.from_numpy(image), energy, slope

    def solve_inside(self, r: Tensor) -> Tensor:
        return torch.from_numpy(self._coloured.visit(r.numpy().astype(self.weights.dtype, copy=False)))

    def adjoint(self) -> "CellCentredCycle":
        return self


def cycle_precision(system: LinearSystem) -> torch.dtype:
    return torch.float32 if system.facts.contrast < _WIDEST_SINGLE_CONTRAST and not system.linear else torch.float64


class CellCentredMultigrid(Preconditioner):
    name = "cell_centred_multigrid"
    tier, symmetric = Tier.UNLEARNED, True

    def estimate(self, system: LinearSystem) -> Estimate | str:
        if (A := system.facts.stencil) is None or not system.on_host:
            return NO_GRID if A is None else NOT_ON_THE_CPU
        if not (is_five_point(A) and system.definite):
            return "it needs a real definite five- or seven-point stencil"
        cost = system.cost(_SETUP_PER_UNKNOWN, _ITERATION_PER_UNKNOWN, _ITERATIONS)
        return Estimate(cost, "cg", cycle_precision(system))

    def setup(self, system: LinearSystem) -> CellCentredCycle:
        A, dtype = system.facts.stencil, NUMPY_TYPES[cycle_precision(system)]
        assert A is not None
        # Masked cells cost AMG as much as any others.
        may_decline = system.has_multigrid and system.facts.isolated_points < _FEW_MASKED * system.unknowns
        return CellCentredCycle(A, dtype, system.singular, system.linear, may_decline)
