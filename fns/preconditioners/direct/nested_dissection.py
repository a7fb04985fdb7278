"""Nested dissection (George, 1973): each half of a graph is eliminated before the unknowns that separate it.

A separator is a level set of a breadth-first search (George and Liu, 1978).
"""

import numpy as np

from fns.runtime.compiling import Array, jit

_SMALLEST = 24  # a part of this many unknowns is not cut again
_OUTSIDE = -2
_UNSEEN = -1
_FIRST_HALF, _SECOND_HALF, _SEPARATOR = range(3)
# Each search starts where the last one ended, which leads to a far corner.
_SEARCHES = 3


@jit
def _search(starts: Array, columns: Array, level: Array, queue: Array, root: int) -> int:
    """Breadth first through the unseen unknowns. Returns how many were reached."""
    queue[0], level[root], head, tail = root, 0, 0, 1
    while head < tail:
        i = queue[head]
        head += 1
        for e in range(starts[i], starts[i + 1]):
            if level[columns[e]] == _UNSEEN:
                level[columns[e]], queue[tail] = level[i] + 1, columns[e]
                tail += 1
    return tail


@jit
def _bisect_graph(starts: Array, columns: Array, part: Array, level: Array, side: Array) -> None:
    queue, root, reached = np.empty_like(part), part[0], 0
    for _ in range(_SEARCHES):
        for i in part:
            level[i] = _UNSEEN
        reached = _search(starts, columns, level, queue, root)
        root = queue[reached - 1]
    sizes = np.zeros(level[root] + 1)
    for i in queue[:reached]:
        sizes[level[i]] += 1
    cut, best, before = len(sizes), np.inf, 0.0
    if reached == len(part):  # otherwise what was not reached is the second half
        for depth in range(len(sizes)):
            score = sizes[depth] / (before * (reached - before - sizes[depth]))
            if score < best:
                cut, best = depth, score
            before += sizes[depth]
    for k, i in enumerate(part):
        side[k] = _SECOND_HALF if level[i] > cut or level[i] == _UNSEEN else _FIRST_HALF
        if level[i] == cut:
            for e in range(starts[i], starts[i + 1]):
                if level[columns[e]] > cut:
                    side[k] = _SEPARATOR
    for i in part:
        level[i] = _OUTSIDE


@jit
def dissection_order(starts: Array, columns: Array) -> Array:
    """Return the order for a symmetric pattern."""
    size = len(starts) - 1
    order, level, side = np.arange(size), np.full(size, _OUTSIDE), np.empty(size, np.int8)
    before, parts = np.empty_like(order), [(0, size)]
    while parts:
        low, high = parts.pop()
        part = order[low:high]
        _bisect_graph(starts, columns, part, level, side)
        for k in range(len(part)):
            before[k] = part[k]
        placed = 0
        for wanted in (_FIRST_HALF, _SECOND_HALF, _SEPARATOR):
            begin = placed
            for k in range(len(part)):
                if side[k] == wanted:
                    part[placed] = before[k]
                    placed += 1
            if wanted != _SEPARATOR and _SMALLEST < placed - begin < len(part):
                parts.append((low + begin, low + placed))
    return order
