"""The direct solve for a small part of the unknowns, with the others held at zero."""

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from fns.correctors.factored import Factored
from fns.errors import Unsuitable
from fns.kernels.compiling import Array, host
from fns.operators.operator import Operator


def rows_of(A: Operator, points: Array) -> Array:
    """The coefficients (offsets, points) at these flat indices."""
    return host(A.coefficients[0]).reshape(len(A.offsets), -1)[:, points]


class SubsetInverse(Factored):
    """`rows` (offsets, points) are the coefficients at the sorted `points` of A's grid; they need not be A's own."""

    def __init__(self, A: Operator, points: Array, rows: Array) -> None:
        places = np.array(np.unravel_index(points, A.grid))[:, None] + np.array(A.offsets).T[:, :, None]
        neighbours = np.ravel_multi_index(tuple(places), A.grid, mode="wrap")
        columns = np.searchsorted(points, neighbours).clip(max=len(points) - 1)
        kept = (points[columns] == neighbours) & (rows != 0)
        matrix = scipy.sparse.csc_array((rows[kept], (np.nonzero(kept)[1], columns[kept])), (len(points),) * 2)
        # The outer iteration mends what little pivoting loses, and narrow panels suit so thin a problem.
        settings = {"diag_pivot_thresh": 1e-3, "relax": 1, "panel_size": 2, "options": {"SymmetricMode": True}}
        try:
            factors = scipy.sparse.linalg.splu(matrix, "MMD_AT_PLUS_A", **settings)
        except RuntimeError as error:
            raise Unsuitable("a part of it is singular") from error
        super().__init__(factors, points)
        self.description = f"sparse LU on {len(points) / A.points:.0%} of the points"
