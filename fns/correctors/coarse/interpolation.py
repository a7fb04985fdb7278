"""A coarse space that holds linear functions, as elasticity and plates need: each component is interpolated.

The coarse points come from the graph (Beck, 1999), so removed unknowns, masks and meshes need no coordinates.
"""

import numpy as np

from fns.kernels import points as kernels
from fns.kernels.compiling import Array
from fns.kernels.sparse import Matrix, from_parts, parts, product
from fns.reading.points import Points


def nearest_neighbours(A: Matrix) -> Matrix:
    """The graph of a wide scalar stencil without its weak, far entries."""
    rows = np.repeat(np.arange(A.shape[0]), np.diff(A.indptr))
    sizes = np.abs(A.data) * (rows != A.indices)
    graph = from_parts(*parts(A)[:2], 1.0 * (sizes > 0.2 * np.maximum.reduceat(sizes, A.indptr[:-1])[rows]))
    return Matrix(graph + graph.T)


class InterpolatedPoints:
    """`graph` says which unknowns are neighbours; None takes all that A couples."""

    name = "interpolated coarse points"
    # Thin members lose their rotations on the coarsest levels, so the direct solve takes over early.
    direct_share = 3.0

    def __init__(self, A: Matrix, points: Points, graph: Matrix | None = None) -> None:
        couplings = parts(A if graph is None else graph)
        weights, kept = kernels.interpolation(couplings, points.point, points.component, points.table())
        starts, columns, values = weights
        P = from_parts(starts, columns, values, width=len(kept))
        R = P.T.tocsr()
        self._prolongation, self._restriction = parts(P), parts(R)
        self.matrix, self.mass = R @ A @ P, R @ np.abs(A.diagonal()) + 1e-300
        self._points, self._graph = points.among(kept), None if graph is None else R @ graph @ P

    def restrict(self, r: Array) -> Array:
        return product(self._restriction, r)

    def prolong(self, x: Array, e: Array) -> None:
        x += product(self._prolongation, e)

    def coarser(self) -> "InterpolatedPoints":
        return InterpolatedPoints(self.matrix, self._points, self._graph)
