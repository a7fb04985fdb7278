"""Hybrid Gauss–Seidel on a CSR matrix: each thread sweeps one block of rows, and blocks see each other's old values.

A block is stored as its two triangles, so that each pass reads only what it needs. A triangle keeps the entries next to
the diagonal apart. The unknown just found then stays in a register, and rows no longer wait for each other's trip
through memory.
"""

from typing import Any, NamedTuple

import numpy as np

from fns.kernels import pages
from fns.kernels.compiling import Array, int64, jit, jit_fused, jit_inlined, uint64
from fns.kernels.sparse import Parts

_ONE = uint64(1)
# Entries that leave the block may add up to this share of the diagonal before it has to grow (Baker et al., 2011).
# With mixed signs the sum of their sizes is far too large, so it counts only by their share of the row, and
# otherwise a multiple of the root of their squares stands for it.
_SAFE_SHARE, _PER_ROOT = 0.7, 2.0
# A floating region that has shrunk to one unknown has only rounding on its diagonal.
_ROUNDING = 2e-15


class Triangle(NamedTuple):
    """`near` has each row's entry next to the diagonal. The rest is CSR, with columns counted within the block."""

    near: Array
    starts: Array
    columns: Array
    values: Array


class Block(NamedTuple):
    lower: Triangle
    inverse: Array
    upper: Triangle


class Links(NamedTuple):
    """The entries that no block holds, by rows and columns of the whole matrix."""

    rows: Array
    columns: Array
    values: Array


@jit
def _fill(first: int, A: Parts, mass: Array, block: Block, links: Links) -> int:
    (starts, columns, values), (lower, inverse, upper) = A, block
    below = above = linked = uint64(0)
    lower.starts[0] = upper.starts[0] = 0
    for own in range(len(inverse)):
        i, outside, squares, linked_before = uint64(first + own), 0.0, 0.0, linked
        diagonal = before = after = 0 * values[0]
        for e in range(starts[i], starts[i + _ONE]):
            j, value = int64(columns[e]) - first, values[e]
            if not 0 <= j < len(inverse):
                links.rows[linked], links.columns[linked], links.values[linked] = i, columns[e], value
                linked += _ONE
                size = abs(value) * np.sqrt(mass[i] / mass[columns[e]])
                outside, squares = outside + size, squares + size * size
                continue
            # Stored on both sides and counted on one, because unsorted rows would defeat a branch.
            lower.columns[below], lower.values[below] = j, value
            upper.columns[above], upper.values[above] = j, value
            below += uint64((j < own - 1) & (value != 0))
            above += uint64((j > own + 1) & (value != 0))
            diagonal = value if j == own else diagonal
            before = value if j == own - 1 else before
            after = value if j == own + 1 else after
        if not abs(diagonal) > _ROUNDING * mass[i]:
            diagonal = mass[i]
        share = (linked - linked_before) / max(starts[i + _ONE] - starts[i], 1)
        outside = max(_PER_ROOT * np.sqrt(squares), share * outside)
        if outside > _SAFE_SHARE * abs(diagonal):
            added = diagonal * (outside / abs(diagonal) - _SAFE_SHARE) / 2
            links.rows[linked], links.columns[linked], links.values[linked] = i, i, -added
            linked += _ONE
            diagonal += added
        lower.near[own], inverse[own], upper.near[own] = before, 1 / diagonal, after
        lower.starts[own + 1], upper.starts[own + 1] = below, above
    return int64(linked)


def _trimmed(triangle: Triangle) -> Triangle:
    used = triangle.starts[-1]
    return triangle._replace(columns=pages.copy(triangle.columns[:used]), values=pages.copy(triangle.values[:used]))


def block_of(A: Parts, mass: Array, first: int, last: int, dtype: Any) -> tuple[Block, Links]:
    """For the rows from `first` up to `last`. `mass` is the diagonal that A would have without cancellation."""
    rows, entries = last - first, int(A[0][last] - A[0][first]) + 1
    lower, upper = (
        Triangle(
            near=pages.empty(rows, dtype),
            starts=pages.empty(rows + 1, A[0].dtype),
            columns=pages.empty(entries, np.uint32),
            values=pages.empty(entries, dtype),
        )
        for _ in range(2)
    )
    links = Links(*(np.empty(entries + rows, kind) for kind in (np.uint32, np.uint32, dtype)))
    count = _fill(first, A, mass, block := Block(lower, pages.empty(rows, dtype), upper), links)
    return Block(_trimmed(lower), block.inverse, _trimmed(upper)), Links(*(part[:count].copy() for part in links))


@jit_inlined
def _far_sum(triangle: Triangle, x: Array, i: Any) -> complex:
    total = x.dtype.type(0)
    for e in range(triangle.starts[i], triangle.starts[i + _ONE]):
        total += triangle.values[e] * x[triangle.columns[e]]
    return total


@jit_fused
def forward(block: Block, b: Array, x: Array, r: Array) -> None:
    """x from one sweep that starts at zero, and the residual r that it leaves within the block."""
    lower, inverse, upper = block
    last, previous = uint64(len(b) - 1), x.dtype.type(0)
    for i in range(last + _ONE):
        previous = (b[i] - _far_sum(lower, x, i)) * inverse[i] - lower.near[i] * inverse[i] * previous
        x[i] = previous
    for i in range(last + _ONE):
        r[i] = -_far_sum(upper, x, i) - upper.near[i] * x[min(i + _ONE, last)]


@jit_fused
def backward(block: Block, rest: Array, x: Array, with_product: bool) -> None:
    """One sweep in reverse order for the right-hand side `rest`, which is overwritten: if asked, by block · x."""
    lower, inverse, upper = block
    last, previous = uint64(len(x) - 1), x.dtype.type(0)
    for i in range(last + _ONE):
        rest[i] -= _far_sum(lower, x, i) + lower.near[i] * x[max(i, _ONE) - _ONE]
    for back in range(last + _ONE):
        i = last - back
        previous = (rest[i] - _far_sum(upper, x, i)) * inverse[i] - upper.near[i] * inverse[i] * previous
        x[i] = previous
    if with_product:
        for i in range(last + _ONE):
            rest[i] += _far_sum(lower, x, i) + lower.near[i] * x[max(i, _ONE) - _ONE]


@jit
def add_links(links: Links, sign: float, x: Array, out: Array) -> None:
    for e in range(len(links.rows)):
        out[links.rows[e]] += sign * links.values[e] * x[links.columns[e]]
