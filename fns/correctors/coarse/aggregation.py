"""A coarse space that needs no grid: pairs of pairs of strongly bonded unknowns (Notay, 2010)."""

import numpy as np

from fns.kernels import aggregation
from fns.kernels.compiling import Array
from fns.kernels.sparse import Matrix, from_parts, mirrored_values, parts

# Relaxation alone serves rows whose diagonal is this many times the rest.
_DOMINANT = 5.0
_WEAKEST_BOND = 0.25
_LEAST_REDUCTION = 3.0
# In units of one over the entries per row, with which the bonds of a sound stencil fall.
_LEAST_BOND = 0.8


def upwinded(A: Matrix) -> Matrix:
    """A with the least added diffusion that leaves no positive entry beside the diagonal. Rows must be sorted."""
    added = from_parts(*parts(A)[:2], np.maximum(A.data, mirrored_values(parts(A))).clip(0))
    added.setdiag(0)
    added.setdiag(-added.sum(1))
    return from_parts(*parts(A)[:2], A.data - added.data)


class Aggregates:
    """Each coarse unknown stands for a constant on about four unknowns of A."""

    name = "pairwise aggregation"
    direct_share = 0.6

    def __init__(self, A: Matrix, hermitian: bool) -> None:
        self._hermitian, diagonal = hermitian, A.diagonal()
        left_out = aggregation.dominant_rows(parts(A), diagonal, _DOMINANT)
        bonds, least = parts(A), _LEAST_BOND * len(diagonal) / A.nnz
        if not hermitian:
            A.sort_indices()
            bonds = (*bonds[:2], (A.data + mirrored_values(bonds).conj()) / 2)
        self._aggregate, self.mass = aggregation.match(bonds, np.abs(diagonal) + 1e-300, left_out, _WEAKEST_BOND, least)
        bonds = aggregation.summed(bonds, self._aggregate, len(self.mass))
        for _ in range(2):
            pairs, self.mass = aggregation.match(bonds, self.mass, np.zeros(len(self.mass), bool), _WEAKEST_BOND, least)
            self._aggregate = np.append(pairs, np.int32(aggregation.LEFT_OUT))[self._aggregate]
            bonds = aggregation.summed(bonds, pairs, len(self.mass))
            if _LEAST_REDUCTION * len(self.mass) <= len(diagonal):
                break
        self.matrix = from_parts(
            *(bonds if hermitian else aggregation.summed(parts(A), self._aggregate, len(self.mass)))
        )

    def restrict(self, r: Array) -> Array:
        return aggregation.gather(r, self._aggregate, len(self.mass))

    def prolong(self, x: Array, e: Array) -> None:
        aggregation.scatter(x, self._aggregate, e)

    def coarser(self) -> "Aggregates":
        return Aggregates(self.matrix, self._hermitian)
