"""Products with a CSR matrix, and what its graph says. Rows are sorted and hold no duplicates."""

from typing import Any, TypeAlias

import numpy as np
import scipy.sparse

from fns.kernels import pages
from fns.kernels.compiling import Array, Offsets, jit
from fns.kernels.rows import size_of
from fns.kernels.stencil import GridLayout, grid_layout, neighbouring_row
from fns.kernels.threads import split

Matrix: TypeAlias = scipy.sparse.csr_array
Parts = tuple[Array, Array, Array]
# From this many entries on, indices have 64 bits.
NARROW_ENTRIES = 2**31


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
    return Matrix((values, columns.view(signed), starts.view(signed)), shape=shape)


@jit
def _product(start: int, stop: int, out: Array, A: Parts, x: Array, f: Array) -> None:
    starts, columns, values = A
    for i in range(start, stop):
        total = 0 * values[0] * x[0]
        for e in range(starts[i], starts[i + 1]):
            total += values[e] * x[columns[e]]
        out[i] = f[i] - total if len(f) else total


def product(A: Parts, x: Array, f: Array | None = None) -> Array:
    """A x; with `f`, f − A x."""
    out = pages.empty(len(A[0]) - 1, np.result_type(A[2], x))
    split(_product, len(out), len(A[2]) // 4, out, A, x, out[:0] if f is None else f.astype(out.dtype, copy=False))
    return out


@jit
def mirrored_values(A: Parts) -> Array:
    """For each stored entry (i, j), the value at (j, i)."""
    starts, columns, values = A
    out, cursor = np.zeros_like(values), starts[:-1].copy()
    for i in range(len(cursor)):
        for e in range(starts[i], starts[i + 1]):
            j = columns[e]
            other, end = cursor[j], starts[j + 1]
            while other < end and columns[other] < i:
                other += np.uint32(1)
            cursor[j] = other
            if other < end and columns[other] == i:
                out[e] = values[other]
    return out


@jit
def equals_its_adjoint(A: Parts, mirrored: Array, diagonal: Array, tolerance: float) -> bool:
    starts, columns, values = A
    for i in range(len(diagonal)):
        for e in range(starts[i], starts[i + 1]):
            difference = values[e] - np.conj(mirrored[e])
            if difference != 0:
                size = max(abs(values[e]), min(abs(diagonal[i]), abs(diagonal[columns[e]])))
                if abs(difference) > tolerance * size:
                    return False
    return True


@jit
def balancing_scale(A: Parts, mirrored: Array, diagonal: Array, conjugate: bool, tolerance: float) -> Array:
    """s with s[i] A[i, j] = s[j] A[j, i] (or its conjugate), spread through the graph. Empty if there is none."""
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
                j, own = columns[e], scale[i] * values[e]
                # What is left of terms that cancel in assembly says nothing about the scale.
                if size_of(values[e]) <= 1e-13 * size_of(diagonal[i]):
                    continue
                own = np.conj(own) if conjugate else own
                if scale[j] == 0 and mirrored[e] != 0:
                    scale[j], queue[tail] = own / mirrored[e], j
                    tail += 1
                    if not 1e-150 < size_of(scale[j]) < 1e150:
                        return scale[:0]
                elif not size_of(own - scale[j] * mirrored[e]) <= tolerance * max(
                    size_of(own), size_of(scale[i] * diagonal[i])
                ):
                    return scale[:0]
    return scale


@jit
def connected_regions(A: Parts) -> Array:
    """For each unknown, the first unknown that non-zero entries join it to."""
    starts, columns, values = A
    first = np.arange(len(starts) - 1)
    for i in range(len(first)):
        for e in range(starts[i], starts[i + 1]):
            if values[e] != 0:
                a, b = first[i], first[columns[e]]
                while a != first[a]:
                    first[a] = first[first[a]]
                    a = first[a]
                while b != first[b]:
                    first[b] = first[first[b]]
                    b = first[b]
                first[max(a, b)] = first[i] = min(a, b)
    for i in range(len(first)):
        first[i] = first[first[i]]
    return first


@jit
def widest_front(A: Parts, longest_row: int) -> int:
    """The most unknowns at one distance in a breadth-first search that avoids rows above `longest_row` entries."""
    starts, columns, _ = A
    seen, queue = starts[1:] - starts[:-1] > longest_row, np.empty(len(starts) - 1, np.int64)
    head, tail, widest = 0, 0, 1
    for root in range(len(seen)):
        if not seen[root]:
            seen[root], queue[tail] = True, root
            tail += 1
        while head < tail:
            front, head = queue[head:tail], tail
            widest = max(widest, len(front))
            for i in front:
                for e in range(starts[i], starts[i + 1]):
                    if not seen[columns[e]]:
                        seen[columns[e]], queue[tail] = True, columns[e]
                        tail += 1
    return widest


@jit
def _list_entries(A: Parts, planes: Array, layout: GridLayout) -> int:
    starts, columns, values = A
    (n0, n1, n2), wraps = layout.shape, layout.periodic[2]
    spread, count, lines = int(planes.shape[1] > 1), np.uint64(0), np.empty(len(planes), np.int64)
    for line in range(n0 * n1):
        for s in range(len(planes)):
            lines[s] = neighbouring_row(layout, line // n1, line % n1, s)
        for k in range(n2):
            for s in range(len(planes)):
                value, along = planes[s, np.uint64((line * n2 + k) * spread)], k + layout.offsets[s, 2]
                if not 0 <= along < n2:
                    along = along % n2 if wraps else -1
                if value != 0 and along >= 0 and lines[s] >= 0:
                    columns[count], values[count] = lines[s] + along, value
                    count += np.uint64(1)
            starts[line * n2 + k + 1] = count
    return int(count)


def from_stencil(planes: Array, offsets: Offsets, grid: tuple[int, ...], periodic: tuple[bool, ...]) -> Matrix:
    """The matrix of the coefficients (offsets, points or 1), without zeros."""
    points = int(np.prod(grid))
    most = points * len(offsets)
    index: Any = np.uint32 if most < NARROW_ENTRIES else np.int64
    starts, columns, values = np.zeros(points + 1, index), np.empty(most, index), np.empty(most, planes.dtype)
    count = _list_entries((starts, columns, values), planes, grid_layout(offsets, grid, periodic))
    matrix = from_parts(starts, columns[:count], values[:count])
    matrix.sum_duplicates()
    return matrix
