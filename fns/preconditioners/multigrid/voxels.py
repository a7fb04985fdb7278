"""Multigrid for elasticity on a voxel mesh, such as a scan of bone (Flaig and Arbenz, 2011).

Each coarser level is the lattice with twice the spacing, with its points outside the solid too. So it holds all
rigid-body motions however thin a strut is.
"""

import itertools

import numpy as np

from fns.kernels import voxels
from fns.kernels.compiling import Array
from fns.kernels.sparse import Matrix, parts
from fns.kernels.threads import split
from fns.preconditioners.base import Estimate, Preconditioner, Tier
from fns.preconditioners.inverse import Inverse
from fns.preconditioners.linear_system import LinearSystem
from fns.preconditioners.multigrid.algebraic import BLOCK_SHARE, in_local_order
from fns.preconditioners.multigrid.coarse_space import Interpolated
from fns.preconditioners.multigrid.nodal import NodalAMG

_SETUP_PER_ENTRY, _ITERATION_PER_ENTRY, _ITERATIONS = 45, 3, 15
_LONGEST_ROW, _LEAST_PLACED = 81, 0.8


def _find_places(system: LinearSystem) -> Array | None:
    """The coordinates of each unknown."""
    facts = system.facts
    points = facts.points if system.on_host and system.definite and facts.real else None
    if points is None or points.components != 3 or np.diff(system.matrix.indptr).max() > _LONGEST_ROW:
        return None
    A, table = system.matrix, points.table()
    next_to = np.full((len(table), 3, 2), -1, np.int32)
    split(voxels.find_edges, len(table), A.nnz, parts(A), points.point, points.component, table, next_to)
    if not len(places := voxels.place_points(next_to)):
        return None
    places = places[points.point]
    if (is_placed := ~np.isnan(places[:, 0])).mean() < _LEAST_PLACED:
        return None
    # Points that have lost a component to a support go amid their neighbours.
    places[~is_placed], beside = 0, 1.0 * (A[~is_placed] != 0)
    places[~is_placed] = beside @ places / np.maximum(beside @ is_placed, 1)[:, None]
    return places


class Lattice(Interpolated):
    """Trilinear interpolation of each component, from every second point along each axis."""

    name = "voxel multigrid"
    direct_share, needs_k_cycle, factored_share = 0.3, True, 0.08
    ignores_values = True

    def __init__(self, A: Matrix, mass: Array, places: Array, component: Array) -> None:
        below, fraction = np.divmod((places - np.floor(places.min(0))) / 2, 1)
        shape = (*(below.max(0).astype(int) + 2), 3)
        corners = np.array(list(itertools.product((0, 1), repeat=3)))
        x, y, z = (np.stack([1 - own, own], 1) for own in fraction.T)
        weights = (x[:, :, None, None] * y[:, None, :, None] * z[:, None, None, :]).reshape(-1, 8)
        first = np.ravel_multi_index((*below.astype(int).T, component), shape)
        is_used = weights > 0
        codes = (first[:, None] + np.ravel_multi_index((*corners.T, np.zeros(8, int)), shape))[is_used]
        starts = np.r_[0, is_used.sum(1).cumsum()]
        # Struts that pass through one coarse cell without touching must not be glued, so each gets its own unknown.
        piece = voxels.connected_supports(parts(A), component, starts, codes)
        is_first = piece == np.arange(len(piece))
        columns = np.cumsum(is_first, dtype=np.int32)[piece] - 1
        super().__init__(A, mass, Matrix((weights[is_used], columns, starts.astype(np.int32))))
        *coordinates, self._component = np.unravel_index(codes[is_first], shape)
        self._places = np.stack(coordinates, 1).astype(float)

    def coarser(self) -> "Lattice":
        return Lattice(self.matrix, self.mass, self._places, self._component)


class VoxelMultigrid(Preconditioner):
    name = "voxel_multigrid"
    block_share = BLOCK_SHARE
    tier, symmetric, replaces = Tier.UNLEARNED, True, NodalAMG

    def estimate(self, system: LinearSystem) -> Estimate | str:
        if system.remembered(_find_places) is None:
            return "A is no elasticity on the CPU, with trilinear bricks that are numbered along the axes"
        setup, iteration = (own * system.row_length for own in (_SETUP_PER_ENTRY, _ITERATION_PER_ENTRY))
        return Estimate(system.cost(setup, iteration, _ITERATIONS), "cg")

    def setup(self, system: LinearSystem) -> Inverse:
        places, points = system.remembered(_find_places), system.facts.points
        assert places is not None and points is not None
        return in_local_order(system, lambda A, mass, order: Lattice(A, mass, places[order], points.component[order]))
