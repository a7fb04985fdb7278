"""The entries in each column of a Cholesky factor, without forming it (Gilbert, Ng and Peyton, 1994)."""

import numpy as np

from fns.runtime.compiling import Array, jit

_NONE = -1


@jit
def _elimination_tree(starts: Array, columns: Array, order: Array, place: Array) -> Array:
    """Return the parent of each place in the order."""
    parent, shortcut = np.full(len(order), _NONE), np.full(len(order), _NONE)
    for row in range(len(order)):
        for entry in range(starts[order[row]], starts[order[row] + 1]):
            node = place[columns[entry]]
            while node != _NONE and node < row:
                above, shortcut[node] = shortcut[node], row
                if above == _NONE:
                    parent[node] = row
                node = above
    return parent


@jit
def _postorder(parent: Array) -> tuple[Array, Array]:
    """Return the nodes in postorder, and for each node the rank of the first in its subtree."""
    count = len(parent)
    sizes = np.ones(count, np.int64)
    for node in range(count):
        if parent[node] != _NONE:
            sizes[parent[node]] += sizes[node]
    # The last rank that is still free below each node. The extra entry serves the roots.
    nodes, first, free = np.empty_like(sizes), np.empty_like(sizes), np.full(count + 1, count - 1)
    for node in range(count - 1, -1, -1):
        rank = free[parent[node]]
        free[parent[node]] -= sizes[node]
        nodes[rank], first[node], free[node] = node, rank + 1 - sizes[node], rank - 1
    return nodes, first


@jit
def column_counts(starts: Array, columns: Array, order: Array, place: Array) -> Array:
    """Count with the diagonal, for a symmetric pattern that is eliminated in `order`, whose inverse is `place`.

    Row i of the factor is a subtree of the elimination tree. It gets +1 at each of its leaves, and −1 where two
    successive leaves meet and above i. Summed over a node's subtree, these count the rows that hold the node.
    """
    parent = _elimination_tree(starts, columns, order, place)
    nodes, first = _postorder(parent)
    counts, joined = np.zeros(len(order), np.int64), np.arange(len(order))
    last_leaf, last_first = np.full(len(order), _NONE), np.full(len(order), _NONE)
    for rank, node in enumerate(nodes):
        if first[node] == rank:
            counts[node] += 1
        for entry in range(starts[order[node]], starts[order[node] + 1]):
            row = place[columns[entry]]
            if row <= node or first[node] <= last_first[row]:
                continue
            counts[node] += 1
            meeting, last_leaf[row], last_first[row] = last_leaf[row], node, first[node]
            if meeting != _NONE:
                while joined[meeting] != meeting:
                    joined[meeting] = joined[joined[meeting]]
                    meeting = joined[meeting]
                counts[meeting] -= 1
        if parent[node] != _NONE:
            counts[parent[node]] -= 1
            joined[node] = parent[node]
    for node in range(len(order)):
        if parent[node] != _NONE:
            counts[parent[node]] += counts[node]
    return counts
