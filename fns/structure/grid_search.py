"""Finding the grid behind a matrix's diagonals, and turning the diagonals into a stencil on it."""

import itertools
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from operator import mul

import numpy as np
import torch

from fns.errors import require
from fns.kernels.csr import holds_only
from fns.kernels.stencil import overlaps
from fns.operators.operator import MAX_RADIUS, MOST_FIELDS, Operator
from fns.runtime.compiling import SMALL, Array, Offsets

MAX_OFFSETS = 343
_SAMPLED_ROWS = 96

Grid = tuple[int, ...]


@dataclass(frozen=True)
class _Piece:
    """The rows `box` of diagonal `index` all couple to the point at `offset`, wrapping on the axes in `wraps`.

    `in_bulk` says that rows in the middle use it, as opposed to only some rows along the sides.
    """

    index: int
    box: tuple[slice, ...]
    offset: tuple[int, ...]
    wraps: tuple[bool, ...]
    in_bulk: bool


def _readings(step: int, grid: Grid) -> Iterator[tuple[int, ...]]:
    """Yield the grid vectors whose flat index is `step`; which one applies to a row depends on where the row is."""
    if len(grid) == 1:
        yield from [(step,)] if abs(step) < grid[0] else []
        return
    carry, rest = divmod(step, grid[-1])
    for head, last in ((carry, rest), (carry + 1, rest - grid[-1]))[: 1 + (rest > 0)]:
        yield from ((*vector, last) for vector in _readings(head, grid[:-1]))


def _pieces(diagonals: Array, steps: list[int], grid: Grid) -> list[_Piece] | None:
    """Return how the diagonals split on `grid`, or None if some entry couples points that are far apart."""
    pieces = []
    for index, step in enumerate(steps):
        plane = diagonals[index].reshape(grid)
        for vector in _readings(step, grid):
            box = tuple(slice(max(-d, 0), n - max(d, 0)) for d, n in zip(vector, grid, strict=True))
            values = plane[box]
            in_bulk = step == 0 or values[tuple(slice(max(n // 2 - 3, 0), n // 2 + 3) for n in values.shape)].any()
            if not (in_bulk or values.any()):
                continue
            wraps = tuple(2 * abs(d) > n for d, n in zip(vector, grid, strict=True))
            offset = tuple(d - w * int(math.copysign(n, d)) for d, n, w in zip(vector, grid, wraps, strict=True))
            if max(map(abs, offset)) > MAX_RADIUS:
                return None
            pieces.append(_Piece(index, box, offset, wraps, in_bulk))
    return pieces


def _candidates(size: int, steps: list[int]) -> Iterator[Grid]:
    """Grids whose strides divide the size and lie near a diagonal."""
    low = np.arange(2, math.isqrt(size) + 1)
    low = low[size % low == 0]
    divisors = np.union1d(low, size // low)
    gaps = np.abs(divisors[:, None] - np.abs(steps)).min(1, initial=size)
    yield (size,)
    for row in divisors[gaps <= MAX_RADIUS].tolist():
        yield (size // row, row)
        for layer in divisors[(divisors % row == 0) & (divisors > row) & (gaps <= 2 * row + 2)].tolist():
            yield (size // layer, layer // row, row)


def _stacked_candidates(size: int, steps: list[int]) -> Iterator[Grid]:
    """Grids whose first axis counts fields that are stored one after another, however they are coupled."""
    for fields in range(2, MOST_FIELDS + 1):
        points = size // fields
        if size % fields == 0 and 2 * max(map(abs, steps)) > points:
            within = [(step + points // 2) % points - points // 2 for step in steps]
            yield from ((fields, *grid) for grid in _candidates(points, within) if len(grid) < 3)


def _is_near(step: int, grid: Grid) -> bool:
    """Return whether any of its `_readings` is short, if the axes may wrap."""
    carry, rest = divmod(step, grid[-1])
    if min(rest, grid[-1] - rest) > MAX_RADIUS:
        return False
    if len(grid) == 1:
        return abs(step) < grid[0]
    return _is_near(carry, grid[:-1]) or (rest > 0 and _is_near(carry + 1, grid[:-1]))


def _plausible(steps: list[int], grid: Grid) -> bool:
    """Test on the diagonals' positions alone, which spares most candidates a look at the entries."""
    return all(_is_near(step, grid) for step in steps)


def plain_layouts(size: int, steps: list[int], grid: Grid | None) -> Iterator[tuple[Grid, Offsets]]:
    """Grids on which each diagonal is one near neighbour and every axis is coupled, with those offsets.

    Nearly all matrices are like this, and no fit is more compact, so finding one ends the search.
    """
    rows = [step for step in steps if step > 2 and size % step == 0]
    layered = ((size // layer, layer // row, row) for row in rows for layer in rows if layer % row == 0)
    for option in [grid] if grid else [(size,), *((size // row, row) for row in rows), *layered]:
        if min(option) < 4:  # on so short an axis, a neighbour can be read in two ways
            continue
        strides = [math.prod(option[axis + 1 :]) for axis in range(len(option))]
        near = {sum(map(mul, offset, strides)): offset for offset in itertools.product((-1, 0, 1), repeat=len(option))}
        if set(strides) <= set(steps) <= near.keys():
            yield option, tuple(near[step] for step in steps)


def _complexity(pieces: list[_Piece]) -> tuple[int, ...]:
    offsets = {piece.offset for piece in pieces}
    reach = sum(step * step for offset in offsets for step in offset)
    return len(offsets), reach, sum(any(piece.wraps) for piece in pieces), len(pieces[0].offset)


def _weight(pieces: list[_Piece]) -> tuple[float, ...]:
    """Like `_complexity`, but one-sided closures, which add offsets only along the sides, count for little."""
    count, *rest = _complexity(pieces)
    return 0.75 * len({piece.offset for piece in pieces if piece.in_bulk}) + 0.25 * count, *rest


def _common_offsets(rows: Array, columns: Array, grid: Grid) -> int:
    """Return how many offsets many of the sampled entries have on this grid. Its `_weight` is hardly ever less."""
    sides = np.array(grid)[:, None]
    offsets = (np.subtract(np.unravel_index(columns, grid), np.unravel_index(rows, grid)) + sides // 2) % sides
    counts = np.unique(np.ravel_multi_index(tuple(offsets), grid), return_counts=True)[1]
    return int((counts > _SAMPLED_ROWS // 8).sum())


def _best_fit(diagonals: Array, steps: list[int], options: Iterable[Grid]) -> tuple[list[_Piece], Grid] | None:
    bounds, fits = {grid: 0 for grid in options if _plausible(steps, grid)}, dict[Grid, list[_Piece]]()
    if len(bounds) > 1 and (size := diagonals.shape[1]) > SMALL:
        some = np.random.default_rng(0).integers(size, size=_SAMPLED_ROWS)
        used, at = np.nonzero(diagonals[:, some])
        bounds = {grid: _common_offsets(some[at], some[at] + np.take(steps, used), grid) for grid in bounds}
    least = math.inf
    for grid in sorted(bounds, key=bounds.__getitem__):
        if bounds[grid] <= least and (pieces := _pieces(diagonals, steps, grid)):
            fits[grid], least = pieces, min(least, _weight(pieces)[0])
    best = min((grid for grid in bounds if grid in fits), key=lambda grid: _weight(fits[grid]), default=None)
    return (fits[best], best) if best and _complexity(fits[best])[0] <= MAX_OFFSETS else None


def _all_candidates(size: int, steps: list[int]) -> Iterator[Grid]:
    return itertools.chain(_candidates(size, steps), _stacked_candidates(size, steps))


def may_be_stencil(size: int, steps: list[int]) -> bool:
    return any(_plausible(steps, grid) for grid in _all_candidates(size, steps))


def operator_from_diagonals(diagonals: Array, steps: list[int], grid: Grid | None) -> Operator | None:
    """Return the stencil with exactly these entries, on `grid` or on the grid where it is most compact, or None."""
    size = diagonals.shape[1]
    for option, offsets in plain_layouts(size, steps, grid):
        pieces = _pieces(diagonals, steps, option)
        if pieces and tuple(piece.offset for piece in pieces) == offsets and not any(any(p.wraps) for p in pieces):
            return _assemble(diagonals, pieces, option)
    given = _best_fit(diagonals, steps, [grid]) if grid else None
    if given and all(max(map(abs, piece.offset)) <= 1 for piece in given[0]):
        return _assemble(diagonals, *given)
    found = _best_fit(diagonals, steps, dict.fromkeys(_all_candidates(size, steps)))
    # On a wrong grid, neighbours fall off the end of one row into the next, which shows as extra offsets.
    if given and not (found and _complexity(found[0])[0] < _complexity(given[0])[0]):
        return _assemble(diagonals, *given)
    if not found:
        return None
    require(
        grid is None,
        f"grid={grid} does not fit A, whose pattern is that of the grid {found[1]}. Give the sides in NumPy order "
        "(last axis fastest), or leave grid out",
    )
    return _assemble(diagonals, *found)


def _assemble(diagonals: Array, pieces: list[_Piece], grid: Grid) -> Operator:
    offsets = tuple(sorted({piece.offset for piece in pieces}))
    periodic = tuple(map(any, zip(*(piece.wraps for piece in pieces), strict=True)))
    planes = diagonals.reshape(-1, *grid)
    # Usually each diagonal is already one coefficient plane, and nothing needs copying.
    if [(piece.index, piece.offset) for piece in pieces] != list(enumerate(offsets)) or len(planes) != len(offsets):
        source, planes = planes, np.zeros((len(offsets), *grid), diagonals.dtype)
        for piece in pieces:
            planes[offsets.index(piece.offset)][piece.box] = source[piece.index][piece.box]

    constants = []
    for plane, offset in zip(planes, offsets, strict=True):
        boxes = [rows[1:] for rows, _ in overlaps(offset, grid, periodic)]
        constants.append(plane[tuple(side.start for side in boxes[0])])
        if not all(holds_only(plane, box, constants[-1]) for box in boxes):
            return Operator(offsets, torch.from_numpy(planes).unsqueeze(0), grid, periodic)
    return Operator(offsets, torch.from_numpy(np.array(constants)).view(1, -1, *(1,) * len(grid)), grid, periodic)
