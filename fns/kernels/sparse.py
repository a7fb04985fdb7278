"""Products with a CSR matrix, and what its graph says. Rows are sorted and hold no duplicates."""

from typing import Any, NamedTuple, TypeAlias

import numpy as np
import scipy.sparse

from fns.kernels.rows import size_of
from fns.runtime import pages
from fns.runtime.compiling import Array, int64, jit, jit_inlined, uint64
from fns.runtime.threads import WORK_PER_THREAD, split

Matrix: TypeAlias = scipy.sparse.csr_array
Parts = tuple[Array, Array, Array]
# From this many entries on, indices have 64 bits.
NARROW_ENTRIES = 2**31
_ONE = uint64(1)
_SCRAMBLE = uint64(0x9E3779B97F4A7C15)  # 2⁶⁴ over the golden ratio, as in Fibonacci hashing


def parts(A: Matrix) -> Parts:
    """Row starts, columns and values.

    Unsigned indices spare the compiled loops a test on every access. Those of 64 bits stay signed, because Numba would
    turn their sums with signed numbers into floats.
    """
    index = np.uint32 if A.indices.itemsize == 4 else np.int64
    return A.indptr.view(index), A.indices.view(index), A.data


def from_parts(starts: Array, columns: Array, values: Array, width: int | None = None) -> Matrix:
    signed = f"i{columns.itemsize}"
    shape = (len(starts) - 1, len(starts) - 1 if width is None else width)
    # Given the arrays, SciPy's constructor would check them, and copy each one that is a view of a larger array.
    matrix = Matrix(shape)
    matrix.data, matrix.indices, matrix.indptr = values, columns.view(signed), starts.view(signed)
    return matrix


def work_of(A: Parts) -> int:
    """Return the work of one product with A, in grid points of a stencil's."""
    return len(A[0]) + len(A[2]) // 2


@jit
def _product(start: int, stop: int, out: Array, A: Parts, x: Array, f: Array) -> None:
    starts, columns, values = A
    for i in range(uint64(start), uint64(stop)):
        total = out.dtype.type(0)
        for e in range(starts[i], starts[i + _ONE]):
            total += values[e] * x[columns[e]]
        out[i] = f[i] - total if len(f) else total


def product(A: Parts, x: Array, f: Array | None = None, out: Array | None = None) -> Array:
    """Return A x; with `f`, f − A x. `out` may be f."""
    out = pages.empty(len(A[0]) - 1, np.promote_types(A[2].dtype, x.dtype)) if out is None else out
    split(_product, len(out), work_of(A), out, A, x, out[:0] if f is None else f.astype(out.dtype, copy=False))
    return out


@jit
def _diagonal(start: int, stop: int, out: Array, A: Parts) -> None:
    starts, columns, values = A
    for i in range(uint64(start), uint64(stop)):
        found = out.dtype.type(0)
        for e in range(starts[i], starts[i + _ONE]):
            found = values[e] if columns[e] == i else found
        out[i] = found


def diagonal_of(A: Parts) -> Array:
    out = pages.empty(len(A[0]) - 1, A[2].dtype)
    split(_diagonal, len(out), work_of(A), out, A)
    return out


@jit
def _isolate(start: int, stop: int, out: Array, A: Parts, fixed: Array, diagonal: float) -> None:
    starts, columns, values = A
    for i in range(uint64(start), uint64(stop)):
        for e in range(starts[i], starts[i + _ONE]):
            out[e] = diagonal * (columns[e] == i) if fixed[i] | fixed[columns[e]] else values[e]


def isolated_values(A: Parts, fixed: Array, diagonal: float) -> Array:
    """Return the values of A with the `fixed` unknowns coupled to nothing, and with this diagonal."""
    split(_isolate, len(fixed), 2 * work_of(A), out := pages.empty(len(A[2]), A[2].dtype), A, fixed, float(diagonal))
    return out


@jit
def _mirror(start: int, stop: int, out: Array, A: Parts) -> None:
    starts, columns, values = A
    # How far each row has been read. The rows that look into it come in the order of its columns.
    read = np.zeros(len(starts), np.uint32)
    for i in range(uint64(start), uint64(stop)):
        for e in range(starts[i], starts[i + _ONE]):
            j = uint64(columns[e])
            first, end = uint64(starts[j]), uint64(starts[j + _ONE])
            other = first + read[j]
            while other < end and columns[other] < i:
                other += _ONE
            is_there = other < end and columns[other] == i
            out[e], read[j] = values[other] if is_there else 0, other - first + uint64(is_there)


def mirrored_values(A: Parts) -> Array:
    """Return for each stored entry (i, j) the value at (j, i)."""
    out = pages.empty(len(A[2]), A[2].dtype)
    split(_mirror, len(A[0]) - 1, 3 * work_of(A), out, A)
    return out


@jit_inlined
def _probe(i: Any) -> float:
    """Return an entry between one and two of a vector that has no pattern."""
    return 1 + int64(uint64(i) * uint64(i) * _SCRAMBLE >> uint64(40)) * 2.0**-24


@jit
def _probe_symmetry(start: int, stop: int, A: Parts, conjugate: bool, out: Array, sizes: Array) -> None:
    """Add these rows' terms of (A − Aᵀ) x, or of (A − Aᴴ) x, to `out`."""
    starts, columns, values = A
    for i in range(uint64(start), uint64(stop)):
        total, size, probe = 0 * values[0], 0.0, _probe(i)
        for e in range(starts[i], starts[i + _ONE]):
            total, size = total + values[e] * _probe(uint64(columns[e])), size + size_of(values[e])
            out[columns[e]] -= (np.conj(values[e]) if conjugate else values[e]) * probe
        out[i] += total
        sizes[i] = size


def asymmetry(A: Parts, conjugate: bool) -> float:
    """About the largest difference between a row and its column, over the row's size. One vector x shows it."""
    sizes = pages.empty(len(A[0]) - 1)

    def terms(start: int, stop: int) -> Array:
        _probe_symmetry(start, stop, A, conjugate, out := pages.zeros(len(sizes), A[2].dtype), sizes)
        return out

    def worst(start: int, stop: int) -> float:
        total, row_sizes = first[start:stop], sizes[start:stop]
        for other in others:
            total += other[start:stop]
        row_sizes += 1e-300
        return float(np.divide(np.abs(total, out=total).real, row_sizes, out=row_sizes).max(initial=0))

    # Each share has a whole vector of its own, so there are few.
    first, *others = split(terms, len(sizes), min(work_of(A), 4 * WORK_PER_THREAD))
    return max(split(worst, len(sizes), 2 * len(sizes)))


@jit
def balancing_scale(A: Parts, mirrored: Array, diagonal: Array, conjugate: bool, tolerance: float) -> Array:
    """Return s with s[i] A[i, j] = s[j] A[j, i] (or its conjugate), spread through the graph.

    Empty if there is none.
    """
    starts, columns, values = A
    scale, queue, head, tail = np.zeros_like(diagonal), np.empty(len(diagonal), np.int64), 0, 0
    for root in range(len(diagonal)):
        if scale[root] != 0:
            continue
        scale[root], queue[tail] = 1 / diagonal[root] if diagonal[root] != 0 else 1, root
        tail += 1
        while head < tail:
            i = queue[head]
            head += 1
            for e in range(starts[i], starts[i + 1]):
                j, entry = columns[e], scale[i] * values[e]
                # What is left of terms that cancel in assembly says nothing about the scale.
                if size_of(values[e]) <= 1e-13 * size_of(diagonal[i]):
                    continue
                entry = np.conj(entry) if conjugate else entry
                if scale[j] == 0 and mirrored[e] != 0:
                    scale[j], queue[tail] = entry / mirrored[e], j
                    tail += 1
                    if not 1e-150 < size_of(scale[j]) < 1e150:
                        return scale[:0]
                elif not size_of(entry - scale[j] * mirrored[e]) <= tolerance * max(
                    size_of(entry), size_of(scale[i] * diagonal[i])
                ):
                    return scale[:0]
    return scale


class Search(NamedTuple):
    """The unknowns in the order of a breadth-first search, and how many lay at each distance from its start.

    If the graph has several parts, `fronts` has the largest count among them.
    """

    order: Array
    fronts: Array


@jit
def breadth_first(A: Parts, longest_row: int) -> Search:
    """Rows above `longest_row` entries are avoided, and come last."""
    starts, columns, _ = A
    count = uint64(len(starts) - 1)
    is_long = starts[1:] - starts[:-1] > longest_row
    is_new, queue = ~is_long, np.empty(count + _ONE, np.uint32)
    head, tail, fronts = uint64(0), uint64(0), np.zeros(count, np.int64)
    fronts[0] = 1
    for root in range(count):
        distance = 0
        if is_new[root]:
            is_new[root], queue[tail] = False, root
            tail += _ONE
        while head < tail:
            first, head = head, tail
            fronts[distance] = max(fronts[distance], int64(head - first))
            distance += 1
            for place in range(first, head):
                for e in range(starts[queue[place]], starts[queue[place] + _ONE]):
                    # Listed always and counted if new, which is twice as fast as a branch.
                    queue[tail] = j = columns[e]
                    tail += uint64(is_new[j])
                    is_new[j] = False
    for i in range(count):
        queue[tail] = i
        tail += uint64(is_long[i])
    return Search(queue[:count].astype(np.int64), fronts[: np.count_nonzero(fronts)].copy())
