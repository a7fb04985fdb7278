"""The places of the points of a voxel mesh, from the stiffness matrix of its trilinear bricks."""

import numpy as np

from fns.kernels.couplings import root
from fns.kernels.sparse import Parts
from fns.runtime.compiling import Array, jit

_NEGLIGIBLE = 1e-4


@jit
def find_edges(start: int, stop: int, A: Parts, point: Array, component: Array, table: Array, next_to: Array) -> None:
    """`next_to[p, a, s]` becomes the earlier (s = 0) or later point that shares an edge along axis a with p.

    The 3×3 block between such points has its least diagonal entry at a, and elsewhere in row a no symmetric part.
    """
    starts, columns, values = A
    slot, blocks, listed = np.full(len(table), -1, np.int32), np.zeros((27, 3, 3)), np.empty(27, np.int64)
    for p in range(start, stop):
        if min(table[p, 0], table[p, 1], table[p, 2]) < 0:
            continue
        count = 0
        for a in range(3):
            for e in range(starts[table[p, a]], starts[table[p, a] + 1]):
                q = point[columns[e]]
                if slot[q] < 0 and count < len(listed):
                    slot[q], listed[count], count = count, q, count + 1
                if slot[q] >= 0:
                    blocks[slot[q], a, component[columns[e]]] = values[e]
        for k in range(count):
            q, K, axis = listed[k], blocks[k], 0
            for a in (1, 2):
                axis = a if K[a, a] < K[axis, axis] else axis
            shear = abs(K[axis, axis - 1] + K[axis - 1, axis]) + abs(K[axis, axis - 2] + K[axis - 2, axis])
            if shear < -_NEGLIGIBLE * K[axis, axis] and min(table[q, 0], table[q, 1], table[q, 2]) >= 0:
                next_to[p, axis, np.int64(q > p)] = q
            slot[q], K[:] = -1, 0


@jit
def place_points(next_to: Array) -> Array:
    """Whole coordinates by steps along the edges, and NaN for a point that has none. Empty if they contradict."""
    places, queue, head, tail = np.full((len(next_to), 3), np.nan), np.empty(len(next_to), np.int64), 0, 0
    shift = largest = 0.0
    for seed in range(len(next_to)):
        if np.isnan(places[seed, 0]) and next_to[seed].max() >= 0:
            begin, places[seed], queue[tail], tail = tail, 0, seed, tail + 1
            while head < tail:
                p, head = queue[head], head + 1
                for axis in range(3):
                    for later in range(2):
                        q = next_to[p, axis, later]
                        if q < 0 or next_to[q, axis, 1 - later] != p:
                            continue
                        if np.isnan(places[q, 0]):
                            for a in range(3):
                                places[q, a] = places[p, a] + (a == axis) * (2 * later - 1)
                            queue[tail], tail = q, tail + 1
                        elif places[q, axis] != places[p, axis] + 2 * later - 1:
                            return places[:0]
            # Bodies that no edge joins are set side by side.
            shift = 0.0
            for p in queue[begin:tail]:
                shift = max(shift, -places[p, 0])
            shift += largest
            for p in queue[begin:tail]:
                places[p, 0] += shift
                largest = max(largest, places[p, 0] + 4)
    return places


@jit
def connected_supports(A: Parts, component: Array, starts: Array, codes: Array) -> Array:
    """Return for each entry of P the first one of the same column that A joins it to.

    `codes` are P's sorted columns.
    """
    first = np.arange(len(codes))
    for i in range(len(component)):
        for e in range(A[0][i], A[0][i + 1]):
            j = np.int64(A[1][e])
            if j >= i or component[j] != component[i]:
                continue
            entry, other = starts[i], starts[j]
            while entry < starts[i + 1] and other < starts[j + 1]:
                if codes[entry] == codes[other] and first[entry] != first[other]:
                    a, b = root(first, entry), root(first, other)
                    first[max(a, b)] = first[entry] = min(a, b)
                entry, other = entry + (codes[entry] <= codes[other]), other + (codes[other] <= codes[entry])
    for e in range(len(first)):
        first[e] = first[first[e]]
    return first
