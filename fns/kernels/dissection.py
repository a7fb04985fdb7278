"""Nested dissection by level sets (George and Liu, 1978): an order of elimination with little fill in 3D."""

import numpy as np

from fns.kernels.compiling import Array, jit

_SMALLEST = 24
_OUTSIDE, _UNSEEN = -2, -1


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
def _bisect(starts: Array, columns: Array, part: Array, level: Array, side: Array) -> None:
    """side[k] is 0 or 1 for the two halves of `part`, and 2 for what separates them."""
    queue, root, reached = np.empty_like(part), part[0], 0
    for _ in range(3):  # each search starts where the last one ended, which leads to a far corner
        for i in part:
            level[i] = _UNSEEN
        reached = _search(starts, columns, level, queue, root)
        root = queue[reached - 1]
    sizes = np.zeros(level[root] + 1)
    for i in queue[:reached]:
        sizes[level[i]] += 1
    cut, best, before = len(sizes), np.inf, 0.0
    for depth in range(len(sizes) * (reached == len(part))):
        after = reached - before - sizes[depth]
        score = sizes[depth] / (before * after)
        if score < best:
            cut, best = depth, score
        before += sizes[depth]
    for k, i in enumerate(part):
        side[k] = level[i] > cut or level[i] == _UNSEEN
        for e in range(starts[i], starts[i + 1] if level[i] == cut else starts[i]):
            side[k] = 2 if level[columns[e]] > cut else side[k]
    for i in part:
        level[i] = _OUTSIDE


def dissection_order(starts: Array, columns: Array) -> Array:
    """For a symmetric pattern: each half before the unknowns that separate it from the other."""
    order, level = np.arange(len(starts) - 1), np.full(len(starts) - 1, _OUTSIDE)
    parts = [order]
    while parts:
        part = parts.pop()
        side = np.empty(len(part), np.int8)
        _bisect(starts, columns, part, level, side)
        part[:] = part[np.argsort(side, kind="stable")]
        first, second, _ = np.bincount(side, minlength=3)
        parts += [half for half in (part[:first], part[first : first + second]) if _SMALLEST < len(half) < len(part)]
    return order
