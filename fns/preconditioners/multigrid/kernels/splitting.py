"""The splitting of a matrix for hybrid Gauss–Seidel, in slices.

Each thread sweeps one block, slice by slice. `lower` and `upper` hold the entries that point to its earlier and later
slices, and `lagged` those for which the sweep uses old values: within a slice, and to other blocks. The entries for
the row before and the row after are kept apart, since they need no index.
"""

from typing import Any, NamedTuple

import numpy as np

from fns.kernels.rows import size_of
from fns.kernels.simd import HEIGHT, is_nonzero, largest, load, row_numbers, scatter, store, where, zero_rows
from fns.kernels.slices import ONE, STEP, Layout, Sliced, copy_slice
from fns.kernels.sparse import Matrix, Parts, parts, work_of
from fns.runtime import pages
from fns.runtime.compiling import Array, jit, jit_inlined, uint64
from fns.runtime.threads import for_each

# Lagged entries may add up to this share of the diagonal before it has to grow (Baker et al., 2011). With mixed signs
# the sum of their sizes is far too large, so it counts only by their share of the row, and otherwise a multiple of the
# root of their squares stands for it.
_SAFE_SHARE = 0.7
_PER_ROOT = 2.0
# A region of the constant null space that has shrunk to one unknown has only rounding on its diagonal.
_ROUNDING = 2e-15


class Splitting(NamedTuple):
    """One block, split for Gauss–Seidel. `inverse` is one over the diagonal in use; `lagged` has the rest."""

    lower: Sliced
    lagged: Sliced
    upper: Sliced
    before: Array
    inverse: Array
    after: Array


class _Scratch(NamedTuple):
    """One slice: as it is given, and `sorted` into three stretches: lower, lagged and upper."""

    given: Sliced
    sorted: Sliced
    diagonal: Array


@jit_inlined
def _append(part: Sliced, s: Any, scratch: Sliced, first: Any, count: Any, spare: Any) -> None:
    """Move `count` entries from the scratch to slice s, and leave padding in their place."""
    begin, e = part.starts[s], uint64(0)
    while e != count:
        store(part.columns, begin + e, load(scratch.columns, first + e))
        store(part.values, begin + e, load(scratch.values, first + e))
        store(scratch.columns, first + e, spare)
        store(scratch.values, first + e, 0)
        e += STEP
    part.starts[s + ONE] = begin + count


@jit_inlined
def _enlarge_diagonal(scratch: _Scratch, first: Any, count: Any, width: Any, first_row: Any, mass: Array) -> Any:
    """Do so for the slice that starts at the place `first_row`, and return the new `count` of lagged entries."""
    lagged, grown = scratch.sorted, count
    for lane in range(STEP):
        if not size_of(scratch.diagonal[lane]) > _ROUNDING * mass[first_row + lane]:
            scratch.diagonal[lane] = mass[first_row + lane] if mass[first_row + lane] > 0 else 1.0
        if lagged.values[first + lane] == 0:
            continue
        e, outside, squares, number, diagonal = first + lane, 0.0, 0.0, 0.0, scratch.diagonal[lane]
        while lagged.values[e] != 0:
            size = size_of(lagged.values[e]) * np.sqrt(mass[first_row + lane] / mass[lagged.columns[e]])
            outside, squares, number, e = outside + size, squares + size * size, number + 1, e + STEP
        excess = max(_PER_ROOT * np.sqrt(squares), outside * number / width) / size_of(diagonal) - _SAFE_SHARE
        if excess > 0:
            lagged.columns[e], lagged.values[e] = first_row + lane, -diagonal * excess / 2
            scratch.diagonal[lane], grown = diagonal * (1 + excess / 2), max(grown, e + STEP - first - lane)
    return grown


@jit
def _split(first: int, A: Parts, mass: Array, places: Array, widths: Array, scratch: _Scratch, out: Splitting) -> None:
    """`mass` is by places."""
    begin, depth, length, given = uint64(first), uint64(len(widths)), uint64(len(out.inverse)), scratch.given
    stretch = len(given.values)
    for_lower, for_lagged, for_upper, nowhere = uint64(0), uint64(stretch), uint64(2 * stretch), uint64(3 * stretch)
    for s in range(depth):
        own_slice, width = s * STEP, uint64(widths[s])
        copy_slice(given, uint64(0), width * STEP, A, begin + s, depth, places)
        rows_here = row_numbers() + own_slice
        below = across = above = row_numbers()
        before = diagonal = after = zero_rows(given.values, given.values)
        for slot in range(width):
            columns, values = load(given.columns, slot * STEP), load(given.values, slot * STEP)
            # Unsigned, so that the places before the block count as beyond it.
            j, is_used = columns - begin, is_nonzero(values)
            is_inside = is_used & (j < length)
            is_earlier, is_later = is_inside & (j < own_slice), is_inside ^ (is_inside & (j < own_slice + STEP))
            is_before, is_after = is_earlier & (j + STEP == rows_here), is_later & (j - STEP == rows_here)
            is_lower, is_own, is_upper = is_earlier ^ is_before, is_used & (j == rows_here), is_later ^ is_after
            is_lagged = is_used ^ (is_earlier | is_later | is_own)
            target = where(is_upper, above + for_upper, where(is_lagged, across + for_lagged, nowhere))
            target = where(is_lower, below, target)
            scatter(scratch.sorted.columns, target, columns)
            scatter(scratch.sorted.values, target, values)
            below, above = where(is_lower, below + STEP, below), where(is_upper, above + STEP, above)
            across, diagonal = where(is_lagged, across + STEP, across), where(is_own, values, diagonal)
            before, after = where(is_before, values, before), where(is_after, values, after)
        store(out.before, own_slice, before)
        store(out.after, own_slice, after)
        store(scratch.diagonal, uint64(0), diagonal)
        lagged = _enlarge_diagonal(scratch, for_lagged, largest(across - row_numbers()), width, begin + own_slice, mass)
        for lane in range(STEP):
            out.inverse[own_slice + lane] = 1 / scratch.diagonal[lane]
        _append(out.lower, s, scratch.sorted, for_lower, largest(below - row_numbers()), begin)
        _append(out.lagged, s, scratch.sorted, for_lagged, lagged, begin)
        _append(out.upper, s, scratch.sorted, for_upper, largest(above - row_numbers()), begin)


def splittings(A: Matrix, mass: Array, layout: Layout, dtype: Any) -> list[Splitting]:
    """Return one for each block. `mass` is the diagonal that A would have without cancellation."""
    widths, length, placed = layout.widths(A), layout.depth * HEIGHT, layout.enter(mass, 1.0, float)

    def of_block(block: int) -> Splitting:
        first, block_widths = block * length, widths[block]
        room, stretch = HEIGHT * (int(block_widths.sum()) + layout.depth), HEIGHT * (int(block_widths.max()) + 1)
        starts = np.zeros((3, layout.depth + 1), np.uint64)
        triangles = [Sliced(row, pages.empty(room, np.uint32), pages.empty(room, dtype)) for row in starts]
        out = Splitting._make([*triangles, *pages.empty((3, length), dtype)])
        # A sweep may read only what its own thread has written, so padding points to the block's first place.
        given, spare = (
            Sliced(starts[0], np.full(count, first, np.uint32), np.zeros(count, kind))
            for count, kind in ((stretch, A.dtype), (3 * stretch + 1, dtype))
        )
        _split(
            first, parts(A), placed, layout.places, block_widths, _Scratch(given, spare, np.empty(HEIGHT, A.dtype)), out
        )
        return out

    return for_each(of_block, range(layout.blocks), 4 * work_of(parts(A)))
