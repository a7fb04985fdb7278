"""The direct solve for a small part of the unknowns, with the others held at zero."""

import numpy as np
import scipy.sparse

from fns.operators.operator import Operator
from fns.preconditioners.direct.factors import Factored, rough_factors
from fns.runtime.compiling import Array, host


def rows_of(A: Operator, points: Array) -> Array:
    """Return the coefficients (offsets, points) at these flat indices."""
    return host(A.coefficients[0]).reshape(len(A.offsets), -1)[:, points]


class SubsetInverse(Factored):
    """The inverse on some points of a grid.

    `rows` (offsets, points) are the coefficients at the sorted `points` of A's grid; they need not be A's own.
    """

    def __init__(self, A: Operator, points: Array, rows: Array) -> None:
        places = np.array(np.unravel_index(points, A.grid))[:, None] + np.array(A.offsets).T[:, :, None]
        neighbours = np.ravel_multi_index(tuple(places), A.grid, mode="wrap")
        columns = np.searchsorted(points, neighbours).clip(max=len(points) - 1)
        kept = (points[columns] == neighbours) & (rows != 0)
        matrix = scipy.sparse.csc_array((rows[kept], (np.nonzero(kept)[1], columns[kept])), (len(points),) * 2)
        super().__init__(rough_factors(matrix, "MMD_AT_PLUS_A"), points)
        self.description = f"sparse LU on {len(points) / A.unknowns:.0%} of the points"
