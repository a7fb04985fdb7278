"""Nested dissection (George, 1973): each half of a graph is eliminated before the unknowns that separate it.

A separator is a level set: of a breadth-first search (George and Liu, 1978), or on a 2D grid, of a coordinate.
"""

import numpy as np

from fns.kernels.compiling import Array, jit

_SMALLEST_ON_A_GRAPH, _SMALLEST_ON_A_GRID = 24, 6
_OUTSIDE, _UNSEEN = -2, -1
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
def _bisect_box(width: int, part: Array, side: Array) -> None:
    """`part` is a box in row-major order."""
    rows, columns = part[-1] // width - part[0] // width + 1, part[-1] % width - part[0] % width + 1
    for row in range(rows):
        for column in range(columns):
            beyond = row - rows // 2 if rows >= columns else column - columns // 2
            side[row * columns + column] = _SEPARATOR if beyond == 0 else _SECOND_HALF if beyond > 0 else _FIRST_HALF


@jit
def _dissect(size: int, starts: Array, columns: Array, width: int, smallest: int) -> Array:
    order, level, side = np.arange(size), np.full(size, _OUTSIDE), np.empty(size, np.int8)
    before, parts = np.empty_like(order), [(0, size)]
    while parts:
        low, high = parts.pop()
        part = order[low:high]
        if width:
            _bisect_box(width, part, side)
        else:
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
            if wanted != _SEPARATOR and smallest < placed - begin < len(part):
                parts.append((low + begin, low + placed))
    return order


def dissection_order(starts: Array, columns: Array) -> Array:
    """For a symmetric pattern."""
    return _dissect(len(starts) - 1, starts, columns, 0, _SMALLEST_ON_A_GRAPH)


def grid_dissection_order(grid: tuple[int, ...]) -> Array:
    """For a stencil of radius one on a 2D grid."""
    none = np.zeros(0, np.int32)
    return _dissect(grid[0] * grid[1], none, none, grid[1], _SMALLEST_ON_A_GRID)
