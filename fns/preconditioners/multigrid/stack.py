"""Levels of algebraic multigrid that a V-cycle passes in one go, with one sweep of hybrid Gauss–Seidel each way."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from fns.kernels.band import PlacedBand
from fns.kernels.simd import HEIGHT
from fns.kernels.slices import Layout, Sliced, entries_of, sliced
from fns.kernels.sparse import Matrix, parts, work_of
from fns.preconditioners.multigrid.kernels.program import BAND, GIVEN, Program, Store, Task
from fns.preconditioners.multigrid.kernels.splitting import Splitting, splittings
from fns.runtime import pages
from fns.runtime.compiling import Array
from fns.runtime.threads import workers

# Within a program, a share of work may be this many times smaller than one that Python hands out.
_FINER_SHARES = 5


def layout_for(A: Matrix) -> Layout:
    return Layout.of(A.shape[0], workers(_FINER_SHARES * work_of(parts(A))))


@dataclass(frozen=True)
class SlicedLevel:
    """One level in slices. `transfers` are the restriction and the prolongation, if there is a level `below`."""

    layout: Layout
    blocks: list[Splitting]
    below: Layout | None = None
    transfers: tuple[Sliced, Sliced] | None = None

    @staticmethod
    def of(
        A: Matrix, mass: Array, layout: Layout, dtype: Any, below: tuple[Layout, Matrix, Matrix] | None = None
    ) -> "SlicedLevel":
        blocks = splittings(A, mass, layout, dtype)
        if below is None:
            return SlicedLevel(layout, blocks)
        coarse, R, P = below
        return SlicedLevel(layout, blocks, coarse, (sliced(R, coarse, layout, dtype), sliced(P, layout, coarse, dtype)))


class _Stored(NamedTuple):
    """Where the store has a level: a `Splitting` of such numbers for each block, and the transfers."""

    layout: Layout
    blocks: list[Splitting]
    below: Layout | None
    transfers: tuple[int, ...]


class _Vectors(NamedTuple):
    """Where a level's vectors begin in the work array."""

    b: int
    x: int
    rest: int


def _stored(level: SlicedLevel, store: Store) -> _Stored:
    blocks = [
        Splitting._make(store.add(part) if isinstance(part, Sliced) else store.add_values(part) for part in block)
        for block in level.blocks
    ]
    return _Stored(level.layout, blocks, level.below, tuple(map(store.add, level.transfers or ())))


def _on_blocks(level: _Stored, side: str, is_sweep: bool = False, **fields: Any) -> list[Task]:
    """Return a sweep with the triangle on that side, or else a product with it and the lagged entries."""
    depth, ahead, tasks = level.layout.depth, side == "upper", []
    for number, block in enumerate(level.blocks):
        matrix, near = (block.upper, block.after) if ahead else (block.lower, block.before)
        extra = {"inverse": block.inverse} if is_sweep else {"lagged": block.lagged}
        tasks.append(Task(number * depth * HEIGHT, depth, matrix, near=near, ahead=ahead, **extra, **fields))  # type: ignore[arg-type]
    return tasks


def _transfer(matrix: int, rows: Layout, **fields: Any) -> list[Task]:
    firsts = range(0, rows.blocks * rows.depth, rows.depth)
    return [Task(first * HEIGHT, rows.depth, matrix + first, adds=True, **fields) for first in firsts]


def _down(level: _Stored, vectors: _Vectors, below: _Vectors) -> list[list[Task]]:
    sweep = _on_blocks(level, "lower", is_sweep=True, x=vectors.x, out=vectors.x, source=vectors.b)
    if level.below is None:
        return [sweep]
    residual = _on_blocks(level, "upper", x=vectors.x, out=vectors.rest)
    return [sweep, residual, _transfer(level.transfers[0], level.below, x=vectors.rest, out=below.b)]


def _up(level: _Stored, vectors: _Vectors, below: _Vectors) -> list[list[Task]]:
    rest = _on_blocks(level, "lower", x=vectors.x, out=vectors.rest, source=vectors.b)
    sweep = _on_blocks(level, "upper", is_sweep=True, x=vectors.x, out=vectors.x, source=vectors.rest)
    if level.below is None:
        return [rest, sweep]
    return [_transfer(level.transfers[1], level.layout, x=below.x, out=vectors.x, source=vectors.x), rest, sweep]


class Stack:
    """Several levels that the cycle's driver sees as one. Its vectors are in the layout of the first.

    It solves for the level below its last by itself if it is given that level's `band`. It empties the list of
    `levels`, so that their memory is freed as they are copied.
    """

    def __init__(self, levels: list[SlicedLevel], band: PlacedBand | None = None) -> None:
        store, self._below = Store(), levels[-1].below
        self._levels = [_stored(level, store) for level in levels]
        levels.clear()
        self._matrices, self.layout = store.joined(band), self._levels[0].layout
        vectors, self._length = list[_Vectors](), 0
        for size in [*(level.layout.size for level in self._levels), self._below.size if self._below else 0]:
            first = self._length
            vectors.append(_Vectors(first + 2 * size if vectors else GIVEN, first, first + size))
            self._length += (3 if len(vectors) > 1 else 2) * size
        self._top, self._bottom = vectors[0], vectors[-1]
        rungs = list(zip(self._levels, vectors, vectors[1:], strict=False))
        down = [step for rung in rungs for step in _down(*rung)]
        up = [step for rung in reversed(rungs) for step in _up(*rung)]
        self._down = Program(down) if self._below is not None and band is None else None
        if self._down is None:
            coarsest = [] if band is None else [[Task(0, 0, BAND, self._bottom.b, self._bottom.x)]]
            up = [*down, *coarsest, *up]
        # The last sweep leaves `rest` equal to the product with all but these parts.
        _, x, rest = self._top
        image = _on_blocks(self._levels[0], "lower", x=x, out=rest, source=rest, adds=True)
        self._up, self._up_with_product = Program(up), Program([*up, image])

    def down(self, b: Array) -> tuple[Array, Array | None]:
        work = pages.empty((self._length, *b.shape[1:]), b.dtype)
        if self._down is None:
            return work, None
        self._down.run(self._matrices, b, work)
        return work, work[self._bottom.b :]

    def up(self, b: Array, work: Array, e: Array | None, with_product: bool) -> tuple[Array, Array]:
        work[self._bottom.x : self._bottom.rest] = 0 if e is None else e
        (self._up_with_product if with_product else self._up).run(self._matrices, b, work)
        return work[self._top.x :][: len(b)], work[self._top.rest :][: len(b)]

    def adjoint(self) -> "Stack":
        return Stack([self._adjoint_of(level) for level in self._levels])

    def _matrix(self, first: int, slices: int) -> Sliced:
        starts, columns, values = self._matrices.sliced
        starts = starts[first : first + slices + 1]
        return Sliced(starts - starts[0], columns[starts[0] : starts[-1]], values[starts[0] : starts[-1]])

    def _adjoint_blocks(self, layout: Layout, firsts: list[Any]) -> list[Sliced]:
        """Return the conjugate transpose, by blocks, of the matrix whose blocks begin at these slices of the store."""
        length = layout.depth * HEIGHT
        pieces = [entries_of(self._matrix(first, layout.depth), k * length) for k, first in enumerate(firsts)]
        rows, columns, values = (np.concatenate(part) for part in zip(*pieces, strict=True))
        used, blocks = values != 0, []
        adjoint = Matrix((values[used].conj(), (columns[used].astype(int), rows[used])), (layout.size,) * 2)
        one = Layout(1, layout.depth, np.arange(layout.size, dtype=np.uint32), layout.padding)
        for first in range(0, layout.size, length):
            rows_of_block = adjoint[np.arange(first, first + length).reshape(-1, HEIGHT).T.ravel()]
            blocks.append(block := sliced(rows_of_block, one, one, values.dtype))
            # A sweep may read only what its own thread has written.
            block.columns[block.values == 0] = first
        return blocks

    def _adjoint_of(self, level: _Stored) -> SlicedLevel:
        layout, plain, blocks = level.layout, self._matrices.plain.conj(), []
        upper, lagged, lower = (self._adjoint_blocks(layout, [block[k] for block in level.blocks]) for k in range(3))
        for block, *triangles in zip(level.blocks, lower, lagged, upper, strict=True):
            before, inverse, after = (plain[first:][: layout.depth * HEIGHT] for first in block[3:])
            blocks.append(Splitting._make([*triangles, np.roll(after, HEIGHT), inverse, np.roll(before, -HEIGHT)]))
        if level.below is None:
            return SlicedLevel(layout, blocks)
        R, P = map(self._matrix, level.transfers, (level.below.size // HEIGHT, layout.size // HEIGHT))
        return SlicedLevel(layout, blocks, level.below, (R, P))
