"""Red–black relaxation of a symmetric five- or seven-point operator, fused with the transfers to a coarser grid.

Arrays are (n0, n1, n2); a 2D grid has n1 = 1. `faces[a]` is the conductance between each cell and the next along axis
a, which at the end of the axis is zero unless it is periodic. All stages of a pass follow each other one layer apart,
so each layer comes from memory once.
"""

from typing import Any

import numpy as np

from fns.kernels.compiling import Array, jit, jit_reordered
from fns.kernels.threads import split

START, RED, BLACK, RESTRICT, PROLONG = range(5)
Faces = tuple[Array, Array, Array]


@jit_reordered
def _inflow(t: Array, x: Array, b: Array, faces: Faces, i: int, j: int, wraps: bool) -> None:
    """t ← b + Σ conductance · neighbour, for one row."""
    n0, n1, n2 = x.shape
    below, above = (i - 1) % n0, (i + 1) % n0
    # Beyond a side the conductance is zero, but the far layer may not have been written yet.
    low, high = x[below if wraps or i > 0 else i, j], x[above if wraps or above > 0 else i, j]
    w_low, w_high, w, own, f = faces[0][below, j], faces[0][i, j], faces[2][i, j], x[i, j], b[i, j]
    last = n2 - 1
    t[0] = f[0] + w_low[0] * low[0] + w_high[0] * high[0] + w[last] * own[last] + w[0] * own[1 % n2]
    for k in range(last - 1):
        across = w_low[k + 1] * low[k + 1] + w_high[k + 1] * high[k + 1]
        t[k + 1] = f[k + 1] + across + w[k] * own[k] + w[k + 1] * own[k + 2]
    across = w_low[last] * low[last] + w_high[last] * high[last]
    t[last] = f[last] + across + w[last - 1] * own[last - 1] + w[last] * own[0]
    if n1 > 1:
        w_low, w_high, low, high = faces[1][i, j - 1], faces[1][i, j], x[i, j - 1], x[i, (j + 1) % n1]
        for k in range(n2):
            t[k] += w_low[k] * low[k] + w_high[k] * high[k]


@jit
def _weight(omega: Any, diagonal: Any) -> Any:
    """A cell that is coupled to nothing is solved outright, which wipes off what the coarse correction put there."""
    return min(omega, np.float32(1)) if diagonal < 0 else omega


@jit_reordered
def _pass(
    first: int,
    end: int,
    slope: int,
    stages: Array,
    x: Array,
    b: Array,
    faces: Faces,
    diagonal: Array,
    coarse: Array,
    shifts: Array,
    weights: Array,
    wraps: bool,
) -> None:
    """Stage s covers the layers from first + slope · s up to end − slope · s."""
    n0, n1, n2 = x.shape
    t, gain, colours = np.zeros(n2 + 1, x.dtype), weights[1], np.zeros(n2 + 1, x.dtype)
    colours[::2] = weights[0]
    for front in range(first, end + 2 * len(stages)):
        for s, stage in enumerate(stages):
            layer = front - s
            if not first + slope * s <= layer < end - slope * s or not (wraps or 0 <= layer < n0):
                continue
            i = layer % n0
            for j in range(n1):
                own, d, low = x[i, j], diagonal[i, j], coarse[i >> shifts[0], j >> shifts[1]]
                omega = colours[(i + j + (stage == BLACK)) % 2 :]
                if stage == START:
                    f = b[i, j]
                    for k in range(n2):
                        own[k] = _weight(omega[k], d[k]) * f[k] / abs(d[k])
                elif stage == PROLONG and shifts[2]:
                    for k in range(n2 // 2):
                        own[2 * k] += gain * low[k]
                        own[2 * k + 1] += gain * low[k]
                    if n2 % 2:
                        own[n2 - 1] += gain * low[n2 // 2]
                elif stage == PROLONG:
                    for k in range(n2):
                        own[k] += gain * low[k]
                elif stage != RESTRICT:
                    _inflow(t, x, b, faces, i, j, wraps)
                    for k in range(n2):
                        own[k] += _weight(omega[k], d[k]) * (t[k] / abs(d[k]) - own[k])
                else:
                    _inflow(t, x, b, faces, i, j, wraps)
                    for k in range(n2):
                        t[k] -= abs(d[k]) * own[k]
                    if shifts[2]:
                        for k in range(len(low)):
                            low[k] += t[2 * k] + t[2 * k + 1]
                    else:
                        for k in range(n2):
                            low[k] += t[k]


def run_stages(
    stages: Array, x: Array, b: Array, faces: Faces, diagonal: Array, coarse: Array, shifts: Array, weights: Array
) -> None:
    """`shifts` is 1 for the halved axes; `weights` holds the relaxation weight and that of the coarse correction."""
    n0, wraps = len(x), bool(faces[0][-1].any())
    arrays = x, b, faces, diagonal, coarse, shifts, weights, wraps
    thinnest = 2 * len(stages) + 4
    if n0 < thinnest:
        for s in range(len(stages)):
            _pass(0, n0, 0, stages[s : s + 1], *arrays)
        return
    slabs = n0 // thinnest

    def narrowing(start: int, stop: int) -> int:
        _pass(start * n0 // slabs, stop * n0 // slabs, 1, stages, *arrays)
        return start * n0 // slabs

    # Each thread's slab narrows from stage to stage, so they never meet. The wedges between them come last.
    seams = split(narrowing, slabs, x.size)
    for seam in seams if wraps else [*seams, n0]:
        _pass(seam, seam, -1, stages, *arrays)


@jit
def _in_series(face: float, before: float, after: float) -> float:
    """A face with half of each neighbouring one. Below half its own value, the coarse correction would overshoot."""
    both = before * after
    return max(face * both / (both + 0.5 * face * (before + after) + 1e-300), 0.5 * face)


@jit
def _merge(
    start: int, stop: int, new_faces: Faces, new_surplus: Array, faces: Faces, surplus: Array, d: Array, shifts: Array
) -> tuple[int, float]:
    shape, poor, worst = d.shape, 0, 0.0
    halves, cuts = np.empty((3, 2)), np.empty(3)
    for ci in range(start, stop):
        for cj in range(new_surplus.shape[1]):
            for ck in range(new_surplus.shape[2]):
                i0, j0, k0 = ci << shifts[0], cj << shifts[1], ck << shifts[2]
                ni, nj = min(1 + shifts[0], shape[0] - i0), min(1 + shifts[1], shape[1] - j0)
                nk = min(1 + shifts[2], shape[2] - k0)
                halves[:], cuts[:] = 0, 0
                leak = out0 = out1 = out2 = 0.0
                for i in range(i0, i0 + ni):
                    for j in range(j0, j0 + nj):
                        for k in range(k0, k0 + nk):
                            in0 = faces[0][i0, j, k] if ni > 1 else 0.0
                            in1 = faces[1][i, j0, k] if nj > 1 else 0.0
                            in2 = faces[2][i, j, k0] if nk > 1 else 0.0
                            if i == i0 + ni - 1:
                                face, cuts[0] = faces[0][i, j, k], cuts[0] + in0
                                out0 += _in_series(face, in0, faces[0][(i + 1) % shape[0], j, k]) if shifts[0] else face
                            if j == j0 + nj - 1 and shape[1] > 1:
                                face, cuts[1] = faces[1][i, j, k], cuts[1] + in1
                                out1 += _in_series(face, in1, faces[1][i, (j + 1) % shape[1], k]) if shifts[1] else face
                            if k == k0 + nk - 1:
                                face, cuts[2] = faces[2][i, j, k], cuts[2] + in2
                                out2 += _in_series(face, in2, faces[2][i, j, (k + 1) % shape[2]]) if shifts[2] else face
                            own = surplus[i, j, k]
                            if d[i, j, k] < 0:
                                continue
                            if own > 0:
                                inner = max(in0, in1, in2)
                                leak += max(own * inner / (inner + 0.5 * own), 0.5 * own)
                            mass = d[i, j, k] - own
                            halves[0, i - i0] += mass
                            halves[1, j - j0] += mass
                            halves[2, k - k0] += mass
                new_faces[0][ci, cj, ck], new_faces[2][ci, cj, ck], new_surplus[ci, cj, ck] = out0, out2, leak
                if shape[1] > 1:
                    new_faces[1][ci, cj, ck] = out1
                bound = 0.0
                for a in range(3):
                    both = halves[a, 0] * halves[a, 1]
                    bound = max(bound, both / ((halves[a, 0] + halves[a, 1]) * cuts[a] + 1e-300))
                poor, worst = poor + (bound > 10), max(worst, bound)
    return poor, worst


def merge_cells(faces: Faces, surplus: Array, diagonal: Array, shifts: Array) -> tuple[Faces, Array, float, float]:
    """The faces and surplus of the merged cells, the share of them that are poor, and the worst two-grid bound.

    The surplus is the row sum.
    """
    shape = tuple(-(-n >> shift) for n, shift in zip(diagonal.shape, shifts.tolist(), strict=True))
    first, last, new_surplus = (np.empty(shape, diagonal.dtype) for _ in range(3))
    new_faces = first, np.zeros(shape, diagonal.dtype), last
    outcomes = split(_merge, shape[0], diagonal.size, new_faces, new_surplus, faces, surplus, diagonal, shifts)
    return new_faces, new_surplus, sum(poor for poor, _ in outcomes) / first.size, max(w for _, w in outcomes)


@jit
def _diagonal(start: int, stop: int, out: Array, faces: Faces, surplus: Array) -> None:
    _, n1, n2 = out.shape
    for i in range(start, stop):
        for j in range(n1):
            d, s, w = out[i, j], surplus[i, j], faces[2][i, j]
            low, high = faces[0][i - 1, j], faces[0][i, j]
            d[0] = w[n2 - 1]
            for k in range(n2 - 1):
                d[k + 1] = w[k]
            for k in range(n2):
                d[k] += low[k] + high[k] + w[k]
            if n1 > 1:
                low, high = faces[1][i, j - 1], faces[1][i, j]
                for k in range(n2):
                    d[k] += low[k] + high[k]
            for k in range(n2):
                d[k] = d[k] + s[k] if d[k] > 0 else -s[k] if s[k] > 0 else -1


def diagonal_of(faces: Faces, surplus: Array) -> Array:
    """The diagonal, with a minus sign in the cells that are coupled to nothing."""
    out = np.empty_like(surplus)
    split(_diagonal, len(out), out.size, out, faces, surplus)
    return out


@jit
def _read(start: int, stop: int, faces: Array, surplus: Array, planes: Array, onward: Array, centre: int) -> bool:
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
        values, out = planes[centre, first:], surplus[first:]
        for k in range(count):
            out[k] = total[k] if total[k] > 2e-15 * values[k] else 0
            wrong += total[k] < -1e-4 * values[k]
        usable &= wrong == 0
    return usable


def read_faces(planes: Array, onward: Array, centre: int, dtype: Any) -> tuple[Array, Array] | None:
    """Minus the planes `onward`, and the row sums. None unless all of those are positive or zero."""
    faces: Array = np.empty((len(onward), planes.shape[1]), dtype)
    surplus = np.empty_like(faces[0])
    usable = all(split(_read, len(surplus), len(surplus), faces, surplus, planes, onward, centre))
    return (faces, surplus) if usable else None
