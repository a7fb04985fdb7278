"""The sparse LU of a nine-point stencil on a band's coarse grid."""

import itertools

import numpy as np
import scipy.sparse

from fns.preconditioners.direct.factors import Factored, rough_factors
from fns.runtime.compiling import Array


def _mirrored(m: int, side: str) -> tuple[Array, Array]:
    """Return the neighbours (3, m) along an axis, and their signs.

    Beyond a side lies the mirror image of the last point.
    """
    neighbours, signs = np.arange(m) + np.arange(-1, 2)[:, None], np.ones((3, m), np.float32)
    signs[0, 0], signs[2, -1] = (-1 if wall else 1 for wall in (side.startswith("wall"), side.endswith("wall")))
    return neighbours.clip(0, m - 1), signs


def factored(columns: Array, sides: tuple[str, ...]) -> Factored:
    """Return the inverse of the matrix in which each point feeds its nine neighbours with its `columns` (9, *grid)."""
    grid = tuple(columns.shape[1:])
    first, second = (zip(*_mirrored(m, side), strict=True) for m, side in zip(grid, sides, strict=True))
    pairs = list(itertools.product(first, second))
    rows = np.array([np.add.outer(i * grid[1], j).ravel() for (i, _), (j, _) in pairs])
    entries = columns.reshape(9, -1) * np.array([np.outer(a, b).ravel() for (_, a), (_, b) in pairs])
    starts = np.arange(0, rows.size + 1, 9, dtype=np.int32)
    matrix = scipy.sparse.csc_array((entries.T.ravel(), rows.T.ravel().astype(np.int32), starts))
    return Factored(rough_factors(matrix, "MMD_AT_PLUS_A"), slice(None))
