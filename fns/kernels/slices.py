"""Sparse matrices in slices of `HEIGHT` rows that are worked on together (sliced ELLPACK; Kreutzer et al., 2014).

A loop over one short row spends its time on the loop itself and on mispredicting its end; slices are three times as
fast. The rows of a slice lie far apart, so that Gauss–Seidel can update them at once.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from fns.kernels.simd import HEIGHT, gather, load
from fns.kernels.sparse import Matrix, Parts, parts, work_of
from fns.runtime import pages
from fns.runtime.compiling import Array, jit, jit_inlined, uint64
from fns.runtime.threads import split

ONE = uint64(1)
STEP = uint64(HEIGHT)
# In shorter runs, most neighbours of a row would share its slice.
_SHORTEST_RUN = 31


class Sliced(NamedTuple):
    """A matrix in slices.

    Slice s has the entries from starts[s] on: the first of each of its rows, then the second, padded with zeros.
    """

    starts: Array
    columns: Array
    values: Array


@dataclass(frozen=True)
class Layout:
    """The place of each row in the slices.

    The rows are cut into `blocks` × `HEIGHT` runs of `depth`. Slice s of a block has row s of each of its runs.
    `places` says where each row's value lies in a vector. The other places of a vector hold zeros.
    """

    blocks: int
    depth: int
    places: Array
    padding: Array

    @staticmethod
    def of(rows: int, blocks: int) -> "Layout":
        # Odd, because a run as long as a grid's plane would put neighbours into one slice.
        depth = max(-(-rows // (blocks * HEIGHT)), min(rows, _SHORTEST_RUN)) | 1
        firsts = np.arange(blocks)[:, None] * depth * HEIGHT + np.arange(HEIGHT)
        places = pages.empty((blocks * HEIGHT, depth), np.uint32)
        steps = np.arange(0, depth * HEIGHT, HEIGHT, dtype=np.uint32)
        np.add(firsts.reshape(-1, 1).astype(np.uint32), steps, out=places)
        return Layout(blocks, depth, places.ravel()[:rows], places.ravel()[rows:])

    @property
    def size(self) -> int:
        return self.blocks * self.depth * HEIGHT

    def widths(self, A: Matrix) -> Array:
        """Return the longest row of each slice, by blocks."""
        lengths = pages.empty(self.size, A.indptr.dtype)
        np.subtract(A.indptr[1:], A.indptr[:-1], out=lengths[: A.shape[0]])
        lengths[A.shape[0] :] = 0
        return lengths.reshape(self.blocks, HEIGHT, -1).max(1)

    def enter(self, x: Array, gain: float, dtype: Any) -> Array:
        """Return gain · x in this layout."""
        out = pages.empty((self.size, *x.shape[1:]), dtype)
        out[self.padding] = 0
        if x.ndim == 1:
            split(_scatter, len(x), 2 * len(x), out, x, self.places, gain)
        else:
            out[self.places] = x if gain == 1 else gain * x
        return out

    def leave(self, x: Array, gain: float, dtype: Any) -> Array:
        if x.ndim == 2:
            return np.multiply(x.take(self.places, 0), gain, dtype=dtype)
        out = pages.empty(len(self.places), dtype)
        split(_collect, len(out), 2 * len(out), out, x, self.places, gain)
        return out


@jit
def _scatter(start: int, stop: int, out: Array, x: Array, places: Array, gain: float) -> None:
    for i in range(uint64(start), uint64(stop)):
        out[places[i]] = gain * x[i]


@jit
def _collect(start: int, stop: int, out: Array, x: Array, places: Array, gain: float) -> None:
    for i in range(uint64(start), uint64(stop)):
        out[i] = gain * x[places[i]]


@jit_inlined
def copy_slice(out: Sliced, begin: Any, end: Any, A: Parts, first_row: Any, depth: Any, places: Array) -> None:
    """Copy one slice to the entries of `out` from `begin` up to `end`.

    Padding points to a column that is read anyway.
    """
    (starts, columns, values), rows, spare = A, uint64(len(A[0]) - 1), np.uint32(0)
    for lane in range(STEP):
        i, place = min(first_row + lane * depth, rows), begin + lane
        for e in range(starts[i], starts[min(i + ONE, rows)]):
            out.columns[place] = spare = places[columns[e]]
            out.values[place] = values[e]
            place += STEP
        while place < end:
            out.columns[place], out.values[place] = spare, 0
            place += STEP


@jit
def _fill(start: int, stop: int, out: Sliced, A: Parts, depth: int, places: Array) -> None:
    for s in range(start, stop):
        first_row = uint64(s // depth * depth * HEIGHT + s % depth)
        copy_slice(out, out.starts[s], out.starts[s + 1], A, first_row, uint64(depth), places)


def sliced(A: Matrix, rows: Layout, columns: Layout, dtype: Any) -> Sliced:
    starts = np.zeros(rows.blocks * rows.depth + 1, np.uint64)
    np.cumsum(rows.widths(A) * HEIGHT, dtype=np.uint64, out=starts[1:])
    out = Sliced(starts, pages.empty(int(starts[-1]), np.uint32), pages.empty(int(starts[-1]), dtype))
    split(_fill, len(starts) - 1, 3 * work_of(parts(A)), out, parts(A), rows.depth, columns.places)
    return out


@jit_inlined
def plus_products(total: Any, A: Sliced, s: Any, x: Array, base: Any, backwards: bool) -> Any:
    """`total` plus slice s of A times the vector that begins at x[base].

    Where the slices are taken `backwards`, so are their entries, or the processor would not fetch them ahead.
    """
    e, end, step = A.starts[s], A.starts[s + ONE], STEP
    if backwards:
        e, end, step = end - STEP, e - STEP, uint64(0) - STEP
    while e != end:
        total = total + load(A.values, e) * gather(x, base, A.columns, e)
        e += step
    return total


def entries_of(A: Sliced, first_row: int) -> tuple[Array, Array, Array]:
    """Return the rows, columns and values, where the rows are counted as places from `first_row`."""
    slices = np.repeat(np.arange(len(A.starts) - 1), np.diff(A.starts).astype(np.int64))
    stored = slice(A.starts[0], A.starts[-1])
    return first_row + HEIGHT * slices + np.arange(len(slices)) % HEIGHT, A.columns[stored], A.values[stored]
