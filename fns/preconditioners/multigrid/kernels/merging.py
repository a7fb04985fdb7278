"""Merging the cells of a five- or seven-point operator in pairs, one axis at a time.

Arrays are (n0, n1, n2). `faces[a]` is the conductance between each cell and the next along axis a, which at the end of
the axis is zero unless it is periodic.
"""

from typing import Any

import numpy as np

from fns.runtime import pages
from fns.runtime.compiling import Array, jit, jit_inlined, jit_reordered
from fns.runtime.threads import split

Faces = tuple[Array, ...]


@jit_inlined
def _in_series(face: Any, before: Any, after: Any) -> Any:
    """A face with half of each neighbouring one. Below half its own value, the coarse correction would overshoot."""
    half, slower = np.float32(0.5), face / abs(before) + face / abs(after)  # abs, for a zero with a sign
    return face / (np.float32(1) + half * slower) if slower < 2 else half * face


@jit_inlined
def _bound(first: Any, second: Any, between: Any) -> Any:
    """Return the two-grid bound of a pair with these masses; large if it joins what the operator keeps apart."""
    harmonic = first * (second / (first + second))
    return harmonic / abs(between) if harmonic > 0 else first - first


@jit_reordered
def _pair(start: int, stop: int, out: Any, bounds: Array, along: Array, mass: Array, sums: Any, sizes: Any) -> None:
    """Merge pairs in flat arrays (outer, n, inner).

    `out` takes the faces `along` the axis, then the pairs' totals of `sums`.
    """
    n, inner = sizes
    merged, face, one = (n + 1) // 2, out[0], np.uint64(1)
    for line in range(start, stop):
        if inner == 1:
            source, target, pairs = np.uint64(line * n), np.uint64(line * merged), np.uint64(n // 2)
            for k in range(pairs - one):
                face[target + k] = _in_series(
                    along[source + k + k + one], along[source + k + k], along[source + k + k + one + one]
                )
            for k in range(pairs):
                bounds[target + k] = _bound(mass[source + k + k], mass[source + k + k + one], along[source + k + k])
            for field in range(len(sums)):
                values, totals = sums[field], out[field + 1]
                for k in range(pairs):
                    totals[target + k] = values[source + k + k] + values[source + k + k + one]
        # Along the last axis, that leaves the one or two cells at the end.
        outer, first, last = (
            (line, n // 2 - 1, merged) if inner == 1 else (line // merged, line % merged, line % merged + 1)
        )
        for m in range(first, last):
            target, low = np.uint64((outer * merged + m) * inner), np.uint64((outer * n + 2 * m) * inner)
            high, beyond = (
                np.uint64((outer * n + min(2 * m + 1, n - 1)) * inner),
                np.uint64((outer * n + (2 * m + 2) % n) * inner),
            )
            share = np.float32(2 * m + 1 < n)
            for k in range(np.uint64(inner)):
                face[target + k] = _in_series(along[high + k], along[low + k], along[beyond + k])
            for k in range(np.uint64(inner)):
                bounds[target + k] = _bound(mass[low + k], share * mass[high + k], along[low + k])
            for field in range(len(sums)):
                values, totals = sums[field], out[field + 1]
                for k in range(np.uint64(inner)):
                    totals[target + k] = values[low + k] + share * values[high + k]


def merge_pairs(faces: Faces, to_ground: Array, mass: Array, axis: int) -> tuple[Faces, Array, Array, Array]:
    """Return the faces, row sums and masses after halving `axis`, and each pair's two-grid bound."""
    n, inner = mass.shape[axis], int(np.prod(mass.shape[axis + 1 :]))
    shape = (*mass.shape[:axis], (n + 1) // 2, *mass.shape[axis + 1 :])
    others = [a for a in range(3) if a != axis and mass.shape[a] > 1]
    sums = tuple(field.ravel() for field in (to_ground, mass, *(faces[a] for a in others)))
    out = pages.empty((len(sums) + 2, int(np.prod(shape))), mass.dtype)
    lines = out.shape[1] // (shape[axis] if inner == 1 else inner)
    split(_pair, lines, mass.size // 2, out[1:], out[0], faces[axis].ravel(), sums[1], sums, (n, inner))
    bounds, along, to_ground, mass, *across = out.reshape(-1, *shape)
    merged = {axis: along, **dict(zip(others, across, strict=True))}
    return tuple(merged.get(a, np.broadcast_to(along.dtype.type(0), shape)) for a in range(3)), to_ground, mass, bounds


@jit_reordered
def _weigh(start: int, stop: int, out: Any, faces: Faces, row_sums: Array, shape: Any) -> None:
    n0, n1, n2 = shape
    (w0, w1, w2), (diagonal, to_ground, mass), one = faces, out, np.uint64(1)
    for line in range(start, stop):
        i, j = line // n1, line % n1
        row, width = np.uint64(line * n2), np.uint64(n2)
        below, before = np.uint64(((i - 1) % n0 * n1 + j) * n2), np.uint64((i * n1 + (j - 1) % n1) * n2)
        mass[row], to_ground[row] = w2[row + width - one], w2[row + width - one]
        for k in range(one, width):
            mass[row + k] = to_ground[row + k] = w2[row + k - one]
        for k in range(width):
            mass[row + k] += w2[row + k] + w0[below + k] + w0[row + k]
            to_ground[row + k] = max(to_ground[row + k], w2[row + k], w0[below + k], w0[row + k])
        if n1 > 1:
            for k in range(width):
                mass[row + k] += w1[before + k] + w1[row + k]
                to_ground[row + k] = max(to_ground[row + k], w1[before + k], w1[row + k])
        for k in range(row, row + width):
            total, row_sum, strongest = mass[k], max(row_sums[k], np.float32(0)), to_ground[k]
            diagonal[k] = total + row_sum if total > 0 else -row_sum if row_sum > 0 else -np.float32(1)
            # A Dirichlet side is half a cell further from the middle of the merged cell.
            to_ground[k] = _in_series(row_sum, strongest, np.float32(np.inf)) if total > 0 else total


def weigh_cells(faces: Faces, row_sums: Array) -> tuple[Array, ...]:
    """Return each cell's diagonal (negative if it is isolated), its row sum once merged, and the sum of its faces."""
    out, shape = tuple(pages.empty(row_sums.size, row_sums.dtype) for _ in range(3)), row_sums.shape
    flat = tuple(faces[axis if shape[axis] > 1 else 2].ravel() for axis in range(3))
    split(_weigh, shape[0] * shape[1], row_sums.size // 2, out, flat, row_sums.ravel(), shape)
    return tuple(field.reshape(shape) for field in out)


@jit
def _read(start: int, stop: int, faces: Array, row_sums: Array, planes: Array, onward: Array, centre: int) -> bool:
    total, usable = np.empty(1024), True
    for first in range(start, stop, 1024):
        count, wrong = min(1024, stop - first), 0
        total[:] = 0
        for s in range(len(planes)):
            values = planes[s, first:]
            for k in range(count):
                total[k] += values[k]
        for a in range(len(onward)):
            values, face = planes[onward[a], first:], faces[a, first:]
            for k in range(count):
                face[k] = -values[k]
                wrong += values[k] > 0
        values, out = planes[centre, first:], row_sums[first:]
        for k in range(count):
            out[k] = total[k] if abs(total[k]) > 2e-15 * values[k] else 0
            wrong += total[k] < -1e-4 * values[k]
        usable &= wrong == 0
    return usable


def read_faces(planes: Array, onward: Array, centre: int, dtype: Any) -> tuple[Array, Array] | None:
    """Minus the planes `onward`, and the row sums. None if any is negative, beyond the rounding of a sum."""
    faces: Array = pages.empty((len(onward), planes.shape[1]), dtype)
    row_sums = pages.empty(planes.shape[1], dtype)
    usable = all(split(_read, len(row_sums), len(row_sums), faces, row_sums, planes, onward, centre))
    return (faces, row_sums) if usable else None
