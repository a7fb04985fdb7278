"""Multigrid for elasticity on a voxel mesh, such as a scan of bone (Flaig and Arbenz, 2011).

Each coarser level is the lattice with twice the spacing, with its points outside the solid too. So it holds all
rigid-body motions however thin a strut is.
"""

import itertools

import numpy as np

from fns.kernels import voxels
from fns.kernels.sparse import Matrix, parts
from fns.preconditioners.inverse import Inverse
from fns.preconditioners.linear_system import LinearSystem
from fns.preconditioners.multigrid.algebraic import AlgebraicMultigrid, in_local_order
from fns.preconditioners.multigrid.coarse_space import Interpolated
from fns.runtime.compiling import Array
from fns.structure.voxels import find_voxel_places


def _find_places(system: LinearSystem) -> Array | None:
    points = system.facts.points if system.definite and system.facts.real else None
    return None if points is None else find_voxel_places(system.matrix, points)


class Lattice(Interpolated):
    """Trilinear interpolation of each component, from every second point along each axis."""

    name = "voxel multigrid"
    direct_share = 0.3
    factored_share = 0.08
    needs_k_cycle = True
    ignores_values = True

    def __init__(self, A: Matrix, mass: Array, places: Array, component: Array) -> None:
        below, fraction = np.divmod((places - np.floor(places.min(0))) / 2, 1)
        shape = (*(below.max(0).astype(int) + 2), 3)
        corners = np.array(list(itertools.product((0, 1), repeat=3)))
        x, y, z = (np.stack([1 - share, share], 1) for share in fraction.T)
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


class VoxelMultigrid(AlgebraicMultigrid):
    name = "voxel_multigrid"
    operator_complexity = 1.3

    def unmet_need(self, system: LinearSystem) -> str | None:
        if system.remembered(_find_places) is None:
            return "A is no elasticity with trilinear bricks that are numbered along the axes"
        return None

    def setup(self, system: LinearSystem) -> Inverse:
        places, points = system.remembered(_find_places), system.facts.points
        assert places is not None and points is not None
        return in_local_order(system, lambda A, mass, order: Lattice(A, mass, places[order], points.component[order]))
