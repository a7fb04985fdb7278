"""LAPACK's banded LU: all of H for a 1D system, the axis that gets no transform, and the coarsest level of C."""

import copy
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from fns.correctors.base import HostInverse
from fns.errors import Unsuitable
from fns.kernels.compiling import Array

_NULL_PIVOT = 2e-15
# The factors may hold this many numbers per entry of A, and a fixed number more.
_MOST_FILL, _TRIFLE = 100, 500_000


def folded_order(n: int) -> Array:
    """0, n − 1, 1, n − 2, …: in this order a periodic axis is banded, with twice the width."""
    return np.stack([np.arange(n), np.arange(n)[::-1]], 1).ravel()[:n]


def band_width(A: scipy.sparse.coo_array) -> int:
    return int(np.abs(A.row - A.col).max(initial=0))


class BandedInverse(HostInverse):
    """`columns[j, w + i − j]` is entry (i, j) of a matrix of half-width w, whose rows have sizes near one.

    A pivot below `null_pivot` is replaced by one. That pins the unknown, so a singular matrix gives a bounded inverse.
    """

    description = "banded solve"

    def __init__(self, columns: Array, null_pivot: float = _NULL_PIVOT) -> None:
        self._width = width = columns.shape[1] // 2
        storage = np.zeros((len(columns), 3 * width + 1), columns.dtype)
        storage[:, width:] = columns
        factor = scipy.linalg.get_lapack_funcs("gbtrf", (storage,))
        self._factors, self._swaps, _ = factor(storage.T, width, width, overwrite_ab=True)
        pivots = self._factors[2 * width]
        pivots[~(np.abs(pivots) > null_pivot)] = 1
        self._adjoint = False

    def solve(self, r: Array) -> Array:
        if r.dtype.kind == "c" and self._factors.dtype.kind != "c":
            return self.solve(r.real) + 1j * self.solve(r.imag)
        substitute = scipy.linalg.get_lapack_funcs("gbtrs", (self._factors,))
        # SciPy shifts the pivots in place during the call, so threads cannot share them.
        return substitute(self._factors, self._width, self._width, r, self._swaps.copy(), trans=2 * self._adjoint)[0]

    def adjoint(self) -> "BandedInverse":
        other = copy.copy(self)
        other._adjoint = not self._adjoint
        return other


class ReorderedBand(HostInverse):
    """The inverse of a sparse matrix that is narrow in its own order or in that of Cuthill and McKee.

    `sizes` are those that the rows would have without cancellation; rounding is relative to them.
    """

    description = "banded solve"

    def __init__(self, A: scipy.sparse.csr_array, sizes: Array | None = None, null_pivot: float = _NULL_PIVOT) -> None:
        entries, self._order = A.tocoo(), None
        rows, columns, width = entries.row, entries.col, band_width(entries)
        sizes = np.maximum.reduceat(np.abs(A.data), A.indptr[:-1]) if sizes is None else sizes
        self._before: Any = 1 / sizes
        self._after: Any = 1.0
        values = entries.data * self._before[rows]
        if width > 8:
            order = reverse_cuthill_mckee(A)
            place = np.argsort(order)
            if (narrower := int(np.abs(place[rows] - place[columns]).max())) < width:
                self._order, rows, columns, width = order, place[rows], place[columns], narrower
        if 3 * width * A.shape[0] > _MOST_FILL * A.nnz + _TRIFLE:
            raise Unsuitable("its band is too wide")
        bands = np.zeros((A.shape[0], 2 * width + 1), A.dtype)
        bands[columns, width + rows - columns] = values
        self._band = BandedInverse(bands, null_pivot)

    def solve(self, r: Array) -> Array:
        x = r * self._before
        if self._order is None:
            return self._band.solve(x) * self._after
        x[self._order] = self._band.solve(x[self._order])
        return x * self._after

    def adjoint(self) -> "ReorderedBand":
        other = copy.copy(self)
        other._band, other._before, other._after = self._band.adjoint(), self._after, self._before
        return other
