"""The direction of each velocity on a staggered grid, in any numbering."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from fns.kernels.couplings import connected_regions
from fns.kernels.sparse import Matrix, Parts, from_parts, parts
from fns.runtime.compiling import Array, jit
from fns.runtime.threads import split


@jit
def _mark_apart(start: int, stop: int, K: Parts, low: Array, high: Array, is_apart: Array) -> None:
    starts, columns, _ = K
    for i in range(start, stop):
        for e in range(starts[i], starts[i + 1]):
            j = columns[e]
            is_apart[e] = low[i] != low[j] and low[i] != high[j] and high[i] != low[j] and high[i] != high[j]


def find_directions(K: Matrix, G: Matrix) -> Array | None:
    """Labels for K's unknowns, where G joins each to the cells on its two sides; None if it does not.

    Neighbours that share no cell have one direction, and form sheets. The couplings between two sheets of one
    direction are all negative, and those of the stress between two directions have both signs.
    """
    starts, lengths = G.indptr[:-1], np.diff(G.indptr)
    if lengths.max() > 2 or lengths.min() == 0:
        return None
    is_apart = np.empty(K.nnz, np.int8)
    split(_mark_apart, len(starts), K.nnz, parts(K), G.indices[starts], G.indices[starts + lengths - 1], is_apart)
    sheet = np.unique(connected_regions((*parts(K)[:2], 1.0 * is_apart)), return_inverse=True)[1]
    members = from_parts(np.arange(len(sheet) + 1), sheet, np.ones(len(sheet)), sheet.max() + 1)
    negative, positive = (
        members.T @ from_parts(*parts(K)[:2], 1.0 * is_kept) @ members for is_kept in (K.data < 0, K.data > 0)
    )
    # One coupling alone, as in a corner, could be of either kind.
    alike = sp.csr_array(negative > 1) > sp.csr_array(positive > 0)
    return connected_components(alike, directed=False)[1][sheet]
