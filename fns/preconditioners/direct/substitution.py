"""Solving with a CSR matrix that is triangular in some order of its unknowns."""

import numpy as np

from fns.kernels.sparse import Parts
from fns.runtime.compiling import Array, jit

_UNSEEN, _OPEN, _PLACED = range(3)


@jit
def dependency_order(A: Parts) -> Array:
    """Order each unknown after those that its row refers to, by depth-first search. Empty if they form a cycle."""
    starts, columns, values = A
    n = len(starts) - 1
    state, order, placed = np.zeros(n, np.int8), np.empty(n, np.int64), 0
    path, next_entry = np.empty(n, np.int64), np.empty(n, np.int64)
    for root in range(n):
        if state[root] != _UNSEEN:
            continue
        depth, path[0], next_entry[0], state[root] = 0, root, starts[root], _OPEN
        while depth >= 0:
            i, e = path[depth], next_entry[depth]
            if e == starts[i + 1]:
                order[placed], state[i] = i, _PLACED
                placed, depth = placed + 1, depth - 1
                continue
            next_entry[depth] += 1
            j = columns[e]
            if j == i or values[e] == 0 or state[j] == _PLACED:
                continue
            if state[j] == _OPEN:
                return order[:0]
            depth += 1
            path[depth], next_entry[depth], state[j] = j, starts[j], _OPEN
    return order


@jit
def substitute(A: Parts, diagonal: Array, order: Array, b: Array) -> Array:
    starts, columns, values = A
    x = np.zeros_like(b)
    for i in order:
        rest = b[i]
        for e in range(starts[i], starts[i + 1]):
            rest -= values[e] * x[columns[e]]  # the diagonal meets a zero
        x[i] = rest / diagonal[i]
    return x
