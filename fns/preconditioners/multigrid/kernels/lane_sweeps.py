"""The sweeps of `sparse_sweeps`, for a block of vectors in lanes."""

from typing import Any

from fns.kernels.compiling import Array, jit, jit_inlined
from fns.kernels.lanes import add_row, set_row
from fns.preconditioners.multigrid.kernels.sparse_sweeps import Block, Links, Triangle


@jit_inlined
def _add_terms(out: Array, i: Any, sign: float, triangle: Triangle, x: Array, near: Any) -> None:
    """`near` is the unknown next to i on the triangle's side, which does not exist at the ends."""
    for e in range(triangle.starts[i], triangle.starts[i + 1]):
        add_row(out, i, sign * triangle.values[e], x, triangle.columns[e])
    if 0 <= near < len(x):
        add_row(out, i, sign * triangle.near[i], x, near)


@jit
def forward(block: Block, b: Array, x: Array, r: Array) -> None:
    for i in range(len(b)):
        set_row(x, i, 1.0, b, i)
        _add_terms(x, i, -1.0, block.lower, x, i - 1)
        set_row(x, i, block.inverse[i], x, i)
    for i in range(len(b)):
        set_row(r, i, 0.0, b, i)
        _add_terms(r, i, -1.0, block.upper, x, i + 1)


@jit
def backward(block: Block, rest: Array, x: Array, with_product: bool) -> None:
    for i in range(len(x) - 1, -1, -1):
        _add_terms(rest, i, -1.0, block.lower, x, i - 1)
        set_row(x, i, 1.0, rest, i)
        _add_terms(x, i, -1.0, block.upper, x, i + 1)
        set_row(x, i, block.inverse[i], x, i)
    if with_product:
        for i in range(len(x)):
            _add_terms(rest, i, 1.0, block.lower, x, i - 1)


@jit
def add_links(links: Links, sign: float, x: Array, out: Array) -> None:
    for e in range(len(links.rows)):
        add_row(out, links.rows[e], sign * links.values[e], x, links.columns[e])
