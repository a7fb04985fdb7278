"""A mesh of trilinear bricks, found from the 3×3 blocks of an elasticity matrix."""

import numpy as np

from fns.kernels import voxels
from fns.kernels.sparse import Matrix, parts
from fns.runtime.compiling import Array
from fns.runtime.threads import split
from fns.structure.points import Points

_LONGEST_ROW = 81  # 27 points with three components each
_LEAST_PLACED = 0.8  # the share of the unknowns that steps along the edges must reach


def find_voxel_places(A: Matrix, points: Points) -> Array | None:
    """Return the lattice coordinates (unknowns, 3), or None if the mesh is not of bricks numbered along the axes."""
    if points.components != 3 or np.diff(A.indptr).max() > _LONGEST_ROW:
        return None
    table = points.table()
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
