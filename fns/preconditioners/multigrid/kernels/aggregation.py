"""Pairing the unknowns of a CSR matrix, and the matrix of the aggregates. Rows need not be sorted."""

from typing import NamedTuple

import numpy as np

from fns.kernels.rows import size_of
from fns.kernels.sparse import Matrix, Parts, from_parts, parts, work_of
from fns.kernels.sparse_products import ONE, Accumulator, Room, accumulator, add, built_by_rows, move_out
from fns.runtime import pages
from fns.runtime.compiling import Array, int64, jit, uint64
from fns.runtime.threads import split

LEFT_OUT = -1  # the unknown belongs to no aggregate
FREE = -2  # it has not been paired yet
_MOST_MEMBERS = 4


@jit
def _weigh(start: int, stop: int, A: Parts, factor: float, mass: Array, aggregate: Array) -> None:
    starts, columns, values = A
    for i in range(uint64(start), uint64(stop)):
        whole = diagonal = 0.0
        for e in range(starts[i], starts[i + ONE]):
            size = size_of(values[e])
            whole, diagonal = whole + size, diagonal + size * (columns[e] == i)
        mass[i], aggregate[i] = diagonal + 1e-300, LEFT_OUT if diagonal >= factor * (whole - diagonal) else FREE


def weigh(A: Matrix, factor: float) -> tuple[Array, Array]:
    """Return the diagonal's sizes, and the start for `pair_up`: rows in which it dominates by `factor` are left out."""
    mass, aggregate = pages.empty(A.shape[0]), pages.empty(A.shape[0], np.int32)
    split(_weigh, len(mass), 2 * work_of(parts(A)), parts(A), factor, mass, aggregate)
    return mass, aggregate


class _Pairing(NamedTuple):
    """The pairs that have been formed so far.

    By unknown: its aggregate, and one over the mass of that, or its own. By aggregate: its mass and its members.
    """

    aggregate: Array
    lightness: Array
    masses: Array
    members: Array


@jit
def _match(start: int, stop: int, A: Parts, mass: Array, out: _Pairing, share: float, least: float) -> int:
    """Pair these rows among themselves, numbering their aggregates from `start`. It returns how many there are."""
    (starts, columns, values), (aggregate, lightness, masses, members) = A, out
    first, rows = uint64(start), uint64(stop - start)
    count = first
    for i in range(first, first + rows):
        lightness[i] = 1 / mass[i]
    for i in range(first, first + rows):
        if aggregate[i] != FREE:
            continue
        partner, host, best_free, best_taken = i, i, least / 1.05, least
        for e in range(starts[i], starts[i + ONE]):
            j = uint64(columns[e])
            if j - first >= rows:
                continue
            # Near ties go to the first neighbour, which keeps the aggregates of a grid aligned.
            if aggregate[j] == FREE:
                coupling = -values[e].real * (lightness[i] + lightness[j])
                if coupling > 1.05 * best_free and j != i:
                    partner, best_free = j, coupling
            elif aggregate[j] >= 0:
                # It counts with its whole aggregate, or a light one could bridge two heavy ones.
                coupling = -values[e].real * (lightness[i] + 1 / masses[uint64(aggregate[j])])
                host, best_taken = (j, coupling) if coupling > best_taken else (host, best_taken)
        is_fair = partner != i and best_free >= share * best_taken
        if host != i and not is_fair and members[uint64(aggregate[host])] < _MOST_MEMBERS:
            group = uint64(aggregate[host])
        else:
            group, masses[count], members[count] = count, 0, 0
            if is_fair:
                aggregate[partner], masses[group], members[group] = group, mass[partner], 1
            count += ONE
        aggregate[i] = group
        masses[group] += mass[i]
        members[group] += 1
    return int64(count - first)


@jit
def _renumber(start: int, stop: int, aggregate: Array, shift: int) -> None:
    for i in range(uint64(start), uint64(stop)):
        aggregate[i] -= shift * (aggregate[i] >= 0)


def pair_up(A: Matrix, mass: Array, aggregate: Array, share: float, least: float) -> Array:
    """Give each `FREE` unknown its `aggregate`, and return the aggregates' masses. Each thread pairs its own rows.

    The coupling −aᵢⱼ (1/mᵢ + 1/mⱼ) is one over the two-grid bound of the pair. An unknown takes the free neighbour
    with the strongest coupling, if that is at least `share` of its strongest of all; otherwise it joins that one. With
    none above `least`, the unknown stays single, and its mass is measured anew on the next level.
    """
    out, before = _Pairing(aggregate, *pages.empty((2, len(mass))), np.empty(len(mass), np.uint8)), 0  # type: ignore[call-arg]

    def match(start: int, stop: int) -> tuple[int, int, int]:
        return start, stop, _match(start, stop, parts(A), mass, out, share, least)

    for start, stop, count in split(match, len(mass), 3 * work_of(parts(A))):
        if start:
            _renumber(start, stop, aggregate, start - before)
            out.masses[before : before + count] = out.masses[start : start + count]
        before += count
    return out.masses[:before]


@jit
def follow(aggregate: Array, pairs: Array) -> None:
    """Move each unknown on to the aggregate of its aggregate."""
    for i in range(uint64(len(aggregate))):
        if aggregate[i] >= 0:
            aggregate[i] = pairs[uint64(aggregate[i])]


@jit
def _list(aggregate: Array, starts: Array, columns: Array) -> None:
    starts[0] = used = uint64(0)
    for i in range(uint64(len(aggregate))):
        columns[used] = aggregate[i]
        starts[i + ONE] = used = used + uint64(aggregate[i] >= 0)


def copying(aggregate: Array, count: int, weight: float = 1.0) -> Matrix:
    """Return the P that gives the members of each aggregate its value, times `weight`."""
    starts, columns = pages.empty((2, len(aggregate) + 1), np.uint32)
    _list(aggregate, starts, columns)
    (values := pages.empty(int(starts[-1]))).fill(weight)
    return from_parts(starts, columns[: len(values)], values, count)


@jit
def _link(aggregate: Array, first: Array, following: Array) -> None:
    """Linked lists: each aggregate's first member, and each member's next."""
    for i in range(len(aggregate) - 1, -1, -1):
        if aggregate[i] >= 0:
            following[i], first[uint64(aggregate[i])] = first[uint64(aggregate[i])], i


@jit
def _sum(
    start: int, stop: int, room: Room, row: Accumulator, A: Parts, aggregate: Array, first: Array, following: Array
) -> tuple[int, int]:
    (starts, columns, values), used = A, uint64(0)
    for group in range(uint64(start), uint64(stop)):
        count, stamp, i = uint64(0), np.uint32(group + ONE), first[group]
        while i >= 0:
            for e in range(starts[uint64(i)], starts[uint64(i) + ONE]):
                if aggregate[columns[e]] >= 0:
                    count = add(row, count, stamp, np.uint32(aggregate[columns[e]]), values[e])
            i = following[uint64(i)]
        if used + count > uint64(len(room.values)):
            return int64(group), int64(used)
        room.lengths[group], used = count, move_out(row, count, room, used)
    return stop, int64(used)


def summed(A: Matrix, aggregate: Array, count: int) -> Matrix:
    """Pᵀ A P for the P of `copying`."""
    first, following = pages.empty(count, np.int32), pages.empty(len(aggregate), np.int32)
    first.fill(-1)
    _link(aggregate, first, following)

    def rows(start: int, stop: int, room: Room) -> tuple[int, int]:
        return _sum(start, stop, room, accumulator(count, A.dtype), parts(A), aggregate, first, following)

    return built_by_rows(rows, (count, count), A.dtype, 3 * A.nnz // 4, 4 * A.nnz)


@jit
def neighbourhoods(starts: Array, columns: Array) -> Array:
    """Return each unknown's aggregate: a root with all its neighbours, and those beside them that found no root."""
    aggregate, count = np.full(len(starts) - 1, FREE, np.int32), 0
    for i in range(len(aggregate)):
        row, is_root = columns[starts[i] : starts[i + 1]], aggregate[i] == FREE
        for j in row if is_root else row[:0]:
            is_root &= aggregate[j] == FREE
        if is_root:
            aggregate[i] = count
            for j in row:
                aggregate[j] = count
            count += 1
    rooted = aggregate.copy()
    for i in range(len(aggregate)):
        for e in range(starts[i], starts[i + 1] if rooted[i] == FREE else starts[i]):
            aggregate[i] = max(aggregate[i], rooted[columns[e]])
    return aggregate
