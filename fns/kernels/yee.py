"""Reading the nodes, the axes and the gradient of a Yee grid from a curl–curl matrix, in any numbering.

An edge is coupled to the three other edges of each of its four faces: two perpendicular ones and a parallel one. The
six edges that meet in a node form an octahedron of perpendicular couplings. Rows must be sorted, without zeros.
"""

from typing import NamedTuple

import numpy as np

from fns.kernels.couplings import root
from fns.kernels.sparse import Parts
from fns.runtime.compiling import Array, int64, jit, jit_inlined

ROW_LENGTH = 13  # entries of curl–curl for an inner edge
EDGES_PER_NODE = 6
NONE = -1


class Nodes(NamedTuple):
    """The nodes of a Yee grid.

    `edges` is (nodes, 6) and padded with `NONE`. `gradient` and `divergence` hold one value for each of them.
    """

    edges: Array
    gradient: Array
    divergence: Array


@jit_inlined
def _shared(A: Parts, slots: Array, j: int, allowed: int) -> int:
    """Return the bits of the marked row's neighbours that row j has too, among its own `allowed` ones."""
    starts, columns, _ = A
    bits, first = 0, int64(starts[j])
    for k in range(int64(starts[j + 1]) - first):
        bits |= slots[columns[first + k]] * (allowed >> k & 1)
    return bits


@jit_inlined
def _lowest(bits: int) -> int:
    place = 0
    while not bits >> place & 1:
        place += 1
    return place


@jit
def find_perpendicular(start: int, stop: int, A: Parts, perpendicular: Array) -> None:
    """Set one bit per entry of each row. Parallel edges share only the two other edges of their face."""
    starts, columns, _ = A
    slots, shared = np.zeros(len(perpendicular), np.int16), np.zeros(ROW_LENGTH, np.int64)
    for i in range(start, stop):
        first, count, found = int64(starts[i]), int64(starts[i + 1] - starts[i]), 0
        for k in range(count):
            slots[columns[first + k]] = (columns[first + k] != i) << k
        for k in range(count):
            shared[k] = _shared(A, slots, columns[first + k], -1) & ~(1 << k)
        for k in range(count):
            others = shared[k] & (shared[k] - 1)
            if others and columns[first + k] != i:
                is_face = not others & (others - 1) and shared[_lowest(shared[k])] & others
                found |= (not is_face) << k
            slots[columns[first + k]] = 0
        perpendicular[i] = found


@jit
def find_ends(start: int, stop: int, A: Parts, perpendicular: Array, second_end: Array) -> None:
    """Set the bits of the perpendicular neighbours that do not meet this edge where the first of them does."""
    starts, columns, _ = A
    slots = np.zeros(len(perpendicular), np.int16)
    for i in range(start, stop):
        first, count, across = int64(starts[i]), int64(starts[i + 1] - starts[i]), int64(perpendicular[i])
        for k in range(count):
            slots[columns[first + k]] = across & 1 << k
        reached, visited = across & -across, 0
        while reached != visited:
            k = _lowest(reached & ~visited)
            visited |= 1 << k
            reached |= _shared(A, slots, columns[first + k], int64(perpendicular[columns[first + k]]))
        second_end[i] = across & ~reached
        for k in range(count):
            slots[columns[first + k]] = 0


@jit_inlined
def _slot(A: Parts, i: int, j: int) -> int:
    starts, columns, _ = A
    for e in range(int64(starts[i]), int64(starts[i + 1])):
        if columns[e] == j:
            return e - int64(starts[i])
    return NONE


@jit_inlined
def _entry(A: Parts, i: int, j: int) -> complex:
    slot = _slot(A, i, j)
    return A[2][int64(A[0][i]) + max(slot, 0)] * (slot != NONE)


@jit_inlined
def _join(first: Array, i: int, j: int) -> None:
    i, j = root(first, i), root(first, j)
    first[max(i, j)] = min(i, j)


@jit
def list_nodes(A: Parts, perpendicular: Array, second_end: Array) -> Array:
    """Return the edges of each node, in order. Empty if some node would have more than six."""
    starts, columns, _ = A
    first = np.arange(2 * len(perpendicular))  # end s of edge i is 2 i + s
    for i in range(len(perpendicular)):
        for k in range(int64(starts[i + 1] - starts[i])):
            j = int64(columns[int64(starts[i]) + k])
            back = _slot(A, j, i) if perpendicular[i] >> k & 1 and j < i else NONE
            if back != NONE:
                _join(first, 2 * i + (second_end[i] >> k & 1), 2 * j + (second_end[j] >> back & 1))
    sizes, number, count = np.zeros(len(first), np.int32), np.full(len(first), NONE, np.int32), 0
    for end in range(len(first)):
        first[end] = first[first[end]]
        sizes[first[end]] += 1
    for end in range(len(first)):
        if sizes[end] > EDGES_PER_NODE:
            return np.empty((0, EDGES_PER_NODE), np.int32)
        if sizes[end] >= 3:
            number[end], sizes[end], count = count, 0, count + 1
    edges = np.full((count, EDGES_PER_NODE), NONE, np.int32)
    for end in range(len(first)):
        if number[first[end]] != NONE:
            edges[number[first[end]], sizes[first[end]]] = end // 2
            sizes[first[end]] += 1
    return edges


@jit
def find_axes(A: Parts, perpendicular: Array, edges: Array) -> Array:
    """Return for each edge the first one along the same axis."""
    starts, columns, _ = A
    first = np.arange(len(perpendicular))
    for i in range(len(first)):
        for k in range(int64(starts[i + 1] - starts[i])):
            if not perpendicular[i] >> k & 1:
                _join(first, i, int64(columns[int64(starts[i]) + k]))
    for meeting in edges:
        for p in range(1, EDGES_PER_NODE):
            for q in range(p):
                is_new = meeting[p] != NONE and root(first, int64(meeting[p])) != root(first, int64(meeting[q]))
                if is_new and _slot(A, meeting[p], meeting[q]) == NONE:
                    _join(first, int64(meeting[p]), int64(meeting[q]))
    for i in range(len(first)):
        first[i] = first[first[i]]
    return first


@jit_inlined
def _gradient_ratio(A: Parts, perpendicular: Array, p: int, q: int) -> complex:
    """Return g[q] / g[p], from the row of the edge that lies opposite p in their face; zero if that was removed."""
    starts, columns, values = A
    for k in range(int64(starts[p + 1] - starts[p])):
        e = int64(starts[p]) + k
        if not perpendicular[p] >> k & 1 and columns[e] != p:
            across = _entry(A, q, columns[e])
            if across != 0:
                return -values[e] / across
    return 0 * values[0]


@jit
def weigh_nodes(start: int, stop: int, A: Parts, perpendicular: Array, nodes: Nodes) -> None:
    """Find each node's gradient g, which has no curl, and its divergence h, with h[p] h[q] = −A[p, q].

    A must be symmetric.
    """
    for node in range(start, stop):
        meeting, g, h = nodes.edges[node], nodes.gradient[node], nodes.divergence[node]
        count, g[0] = 0, 1
        while count < EDGES_PER_NODE and meeting[count] != NONE:
            count += 1
        for p in range(1, count):
            for q in range(1, p):
                if h[0] == 0 and _slot(A, meeting[p], meeting[q]) != NONE:
                    h[0] = np.sqrt(
                        -_entry(A, meeting[0], meeting[p])
                        * _entry(A, meeting[0], meeting[q])
                        / _entry(A, meeting[p], meeting[q])
                    )
        for _ in range(3):
            for p in range(count):
                for q in range(1, count):
                    if (g[q] != 0 and h[q] != 0) or p == q or _slot(A, meeting[p], meeting[q]) == NONE:
                        continue
                    if h[q] == 0 and h[p] != 0:
                        h[q] = -_entry(A, meeting[p], meeting[q]) / h[p]
                    if g[q] == 0:
                        g[q] = g[p] * _gradient_ratio(A, perpendicular, meeting[p], meeting[q])
                    if g[q] == 0:
                        inverse = _gradient_ratio(A, perpendicular, meeting[q], meeting[p])
                        g[q] = g[p] / inverse if inverse != 0 else 0


@jit
def level_gradient(nodes: Nodes, unknowns: int) -> None:
    """Scale each node's gradient so that the two ends of every edge cancel, and a constant has no gradient."""
    edges, gradient = nodes.edges, nodes.gradient
    ends = np.full((unknowns, 2), NONE, np.int64)
    for place, edge in enumerate(edges.ravel()):
        if edge != NONE:
            ends[edge, int64(ends[edge, 0] != NONE)] = place
    is_done, queue, head, tail = np.zeros(len(edges), np.bool_), np.empty(len(edges), np.int64), 0, 0
    for start in range(len(edges)):
        if not is_done[start]:
            is_done[start], queue[tail], tail = True, start, tail + 1
        while head < tail:
            node, head = queue[head], head + 1
            for p in range(EDGES_PER_NODE):
                edge = edges[node, p]
                if edge == NONE or ends[edge, 1] == NONE or gradient[node, p] == 0:
                    continue
                other, q = divmod(ends[edge, 0] + ends[edge, 1] - node * EDGES_PER_NODE - p, EDGES_PER_NODE)
                if not is_done[other] and gradient[other, q] != 0:
                    factor = -gradient[node, p] / gradient[other, q]
                    for k in range(EDGES_PER_NODE):
                        gradient[other, k] *= factor
                    is_done[other], queue[tail], tail = True, other, tail + 1
