"""LAPACK's banded LU: for a 1D system, for the axis that gets no transform, and for multigrid's coarsest level."""

import copy
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from fns.errors import Unsuitable
from fns.kernels.band import PlacedBand, factor, substitute
from fns.preconditioners.inverse import Inverse
from fns.preconditioners.linear_system import LinearSystem
from fns.preconditioners.method import Iteration, Method, Tier
from fns.preconditioners.work import Effort, Work
from fns.runtime import pages
from fns.runtime.compiling import SMALL, Array
from fns.runtime.concurrency import cached_property
from fns.runtime.threads import split

_NULL_PIVOT = 2e-15  # a smaller pivot is zero but for rounding
_SINGULAR_PIVOT = 1e-9  # the same where A is known to be singular
_NARROW = 16  # the widest front of a narrow grid
_TINY = 256  # up to this many unknowns, any band will do
_MOST_FILL = 100  # the factors may hold this many numbers per entry of A,
_FREE_FILL = 500_000  # and this many more


def folded_order(n: int) -> Array:
    """Return 0, n − 1, 1, n − 2, …: in this order a periodic axis is banded, with twice the width."""
    return np.stack([np.arange(n), np.arange(n)[::-1]], 1).ravel()[:n]


def band_width(A: scipy.sparse.coo_array) -> int:
    return int(np.abs(A.row - A.col).max(initial=0))


class BandedInverse(Inverse):
    """The LU factors of a band.

    `columns[j, w + i − j]` is entry (i, j) of a matrix of half-width w, whose rows have sizes near one. A pivot below
    `null_pivot` is replaced by one. That pins the unknown, so a singular matrix gives a bounded inverse. The matrix may
    be made of independent `systems` of equal size.
    """

    description = "banded LU"

    def __init__(self, columns: Array, null_pivot: float = _NULL_PIVOT, systems: int = 1) -> None:
        self._width = width = columns.shape[1] // 2
        storage = pages.zeros((len(columns), 3 * width + 1), columns.dtype)
        storage[:, width:] = columns
        if width <= _NARROW // 2 and len(columns) > SMALL:
            self._factors, self._swaps = storage.T, np.empty(len(columns), np.int32)
            split(factor, systems, storage.size * width, len(columns) // systems, storage, self._swaps)
        else:
            gbtrf = scipy.linalg.get_lapack_funcs("gbtrf", (storage,))
            self._factors, self._swaps, _ = gbtrf(storage.T, width, width, overwrite_ab=True)
        pivots = self._factors[2 * width]
        pivots[~(np.abs(pivots) > null_pivot)] = 1
        self._adjoint, self._systems = False, systems
        self._reach = width + int((self._swaps - np.arange(len(columns))).max())
        np.reciprocal(pivots, out=pivots)

    @cached_property
    def _for_lapack(self) -> Array:
        factors = self._factors.copy("F")
        factors[2 * self._width] = 1 / factors[2 * self._width]
        return factors

    def apply(self, r: Array) -> Array:
        if r.dtype.kind == "c" and self._factors.dtype.kind != "c":
            return self.apply(r.real) + 1j * self.apply(r.imag)
        if not self._adjoint and len(r) > _TINY:
            x, length = r.astype(self._factors.dtype), len(r) // self._systems
            split(substitute, self._systems, 2 * len(r), length, self._factors.T, self._swaps, self._reach, x)
            return x
        solve = scipy.linalg.get_lapack_funcs("gbtrs", (self._factors,))
        # SciPy shifts the pivots in place during the call, so threads cannot share them.
        return solve(self._for_lapack, self._width, self._width, r, self._swaps.copy(), trans=2 * self._adjoint)[0]

    def placed(self, places: Array, scales: Array) -> PlacedBand | None:
        return None if self._adjoint else PlacedBand(places, scales, self._factors.T, self._swaps, self._reach)

    def adjoint(self) -> "BandedInverse":
        other = copy.copy(self)
        other._adjoint = not self._adjoint
        return other


class ReorderedBand(Inverse):
    """The inverse of a sparse matrix that is narrow in its own order or in that of Cuthill and McKee.

    `sizes` are those that the rows would have without cancellation; rounding is relative to them.
    """

    description = "banded LU"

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
        if 3 * width * A.shape[0] > _MOST_FILL * A.nnz + _FREE_FILL:
            raise Unsuitable("its band is too wide")
        bands = pages.zeros((A.shape[0], 2 * width + 1), A.dtype)
        bands.reshape(-1)[columns * np.int64(2 * width) + (width + rows)] = values
        self._band = BandedInverse(bands, null_pivot)

    def apply(self, r: Array) -> Array:
        x = r * self._before
        if self._order is None:
            return self._band.apply(x) * self._after
        x[self._order] = self._band.apply(x[self._order])
        return x * self._after

    def placed(self, places: Array) -> PlacedBand | None:
        """Return the factors for a kernel whose vectors have the unknowns at these places.

        An adjoint has no such form.
        """
        order = slice(None) if self._order is None else self._order
        return self._band.placed(places[order], np.broadcast_to(self._before, len(places))[order].copy())

    def adjoint(self) -> "ReorderedBand":
        other = copy.copy(self)
        other._band, other._before, other._after = self._band.adjoint(), self._after, self._before
        return other


class Banded(Method):
    name = "banded"
    tier = Tier.ANALYTIC
    symmetric = True

    def unmet_need(self, system: LinearSystem) -> str | None:
        facts, is_tiny = system.facts, system.unknowns <= _TINY
        if facts.stencil is None:
            is_narrow = facts.constraints is None and facts.front <= _NARROW // 2
        else:
            is_narrow = facts.front * (2 if any(facts.stencil.periodic) else 1) <= _NARROW
            is_tiny = is_tiny and facts.elliptic and not facts.A.uniform
        return None if is_narrow or is_tiny else "A has no narrow band"

    def effort(self, system: LinearSystem) -> Effort:
        band = 3 * system.facts.front * system.unknowns
        return Effort(Work(streamed=band, serial_flops=band * system.facts.front), Work(streamed=band))

    def iteration(self, system: LinearSystem) -> Iteration:
        return Iteration(exact=True)

    def setup(self, system: LinearSystem) -> ReorderedBand:
        return ReorderedBand(system.matrix, None, _SINGULAR_PIVOT if system.singular else _NULL_PIVOT)
