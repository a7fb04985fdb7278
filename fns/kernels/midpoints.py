"""The vertices of quadratic elements, and the ends of the edge that each other node lies on, from the nodes' graph.

One node covers another if its neighbours include all of the other's. Every element round an edge holds both its
ends, so they cover the node on that edge.
"""

import numpy as np

from fns.kernels.sparse import Parts
from fns.runtime.compiling import Array, jit

NO_END = -1


@jit
def _covers(graph: Parts, other: int, beside: Array, node: int) -> bool:
    """`beside` holds `node` at each of its neighbours."""
    (starts, columns, _), shared = graph, 0
    for entry in range(np.int64(starts[other]), np.int64(starts[other + 1])):
        shared += beside[columns[entry]] == node
    return shared == np.int64(starts[node + 1]) - np.int64(starts[node])


@jit
def find_vertices(start: int, stop: int, graph: Parts, diagonal: Array, is_vertex: Array) -> None:
    """A vertex is covered by no node with more neighbours, unless all its elements share one edge.

    It then has the same neighbours as the node on that edge, and the smaller diagonal.
    """
    (starts, columns, _), beside = graph, np.full(len(is_vertex), -1)
    for node in range(start, stop):
        first, last = np.int64(starts[node]), np.int64(starts[node + 1])
        for entry in range(first, last):
            beside[columns[entry]] = node
        is_covered, has_twin, is_least = False, False, True
        for entry in range(first, last):
            other = np.int64(columns[entry])
            more = np.int64(starts[other + 1]) - np.int64(starts[other]) - (last - first)
            if more == 0 and other != node and _covers(graph, other, beside, node):
                has_twin, is_least = True, is_least and diagonal[node] <= diagonal[other]
            elif more > 0 and not is_covered:
                is_covered = _covers(graph, other, beside, node)
        is_vertex[node] = is_least if has_twin else not is_covered


@jit
def find_ends(start: int, stop: int, graph: Parts, is_vertex: Array, counts: Array, ends: Array) -> None:
    """Count the vertices that cover a node, and note the two with the most negative couplings to it.

    On the boundary, further vertices may be in all the elements round an edge.
    """
    (starts, columns, values), beside = graph, np.full(len(counts), -1)
    for node in range(start, stop):
        counts[node], ends[node, 0], ends[node, 1], best, second = 0, NO_END, NO_END, np.inf, np.inf
        if is_vertex[node]:
            continue
        first, last = np.int64(starts[node]), np.int64(starts[node + 1])
        for entry in range(first, last):
            beside[columns[entry]] = node
        for entry in range(first, last):
            other = np.int64(columns[entry])
            if not (is_vertex[other] and _covers(graph, other, beside, node)):
                continue
            counts[node] += 1
            if values[entry] < best:
                ends[node, 0], ends[node, 1], best, second = other, ends[node, 0], values[entry], best
            elif values[entry] < second:
                ends[node, 1], second = other, values[entry]
