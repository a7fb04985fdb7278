"""Pairing the unknowns of a CSR matrix, and the matrix of the aggregates. Rows need not be sorted."""

import numpy as np

from fns.kernels.compiling import Array, int64, jit, uint64
from fns.kernels.sparse import Matrix, Parts, from_parts, parts, work_of
from fns.kernels.sparse_products import Room, accumulator, add, built_by_rows, move_out
from fns.kernels.threads import split

LEFT_OUT, _FREE = -1, -2


@jit
def dominant_rows(A: Parts, diagonal: Array, factor: float) -> Array:
    starts, columns, values = A
    dominant = np.empty(len(diagonal), np.bool_)
    for i in range(len(diagonal)):
        others = 0.0
        for e in range(starts[i], starts[i + 1]):
            others += abs(values[e].real) + abs(values[e].imag) if columns[e] != i else 0.0
        dominant[i] = abs(diagonal[i]) >= factor * others
    return dominant


@jit
def _match(start: int, stop: int, A: Parts, mass: Array, aggregates: Array, share: float, least: float) -> Array:
    """Pair these rows among themselves, numbering their `aggregates` from zero. It returns the aggregates' masses."""
    (starts, columns, values), aggregate, inverse = A, aggregates[start:stop], 1 / mass[start:stop]
    masses, members, count = np.zeros(stop - start), np.zeros(stop - start, np.int32), 0
    for i in range(stop - start):
        if aggregate[i] != _FREE:
            continue
        partner, host, best_free, best_taken = -1, -1, least / 1.05, least
        for e in range(starts[start + i], starts[start + i + 1]):
            j = int64(columns[e]) - start
            if not 0 <= j < stop - start:
                continue
            # A neighbour that is taken counts with its whole aggregate, or a light one could bridge two heavy ones.
            other = 1 / masses[aggregate[j]] if aggregate[j] >= 0 else inverse[j]
            bond = -values[e].real * (inverse[i] + other)
            # Near ties go to the first neighbour, which keeps the aggregates of a grid aligned.
            if aggregate[j] == _FREE:
                if bond > 1.05 * best_free and j != i:
                    partner, best_free = j, bond
            elif aggregate[j] >= 0 and bond > best_taken:
                host, best_taken = aggregate[j], bond
        if host >= 0 and (partner < 0 or best_free < share * best_taken) and members[host] < 4:
            aggregate[i] = host
        else:
            aggregate[i] = count
            if partner >= 0 and best_free >= share * best_taken:
                aggregate[partner], masses[count], members[count] = count, mass[start + partner], 1
            count += 1
        masses[aggregate[i]] += mass[start + i]
        members[aggregate[i]] += 1
    return masses[:count]


def pair_up(A: Matrix, mass: Array, left_out: Array, share: float, least: float) -> tuple[Array, Array]:
    """Each unknown's aggregate, and the aggregates' masses. Each thread pairs its own rows.

    The bond −aᵢⱼ (1/mᵢ + 1/mⱼ) is one over the two-grid bound of the pair. An unknown takes the free neighbour with
    the strongest bond, if that is at least `share` of its strongest bond of all; otherwise it joins that one. No bond
    below `least` is made: the unknown stays single, and its mass is measured anew on the next level.
    """
    aggregate, before = np.where(left_out, np.int32(LEFT_OUT), np.int32(_FREE)), 0

    def match(start: int, stop: int) -> tuple[Array, Array]:
        return aggregate[start:stop], _match(start, stop, parts(A), mass, aggregate, share, least)

    shares = split(match, len(mass), 2 * work_of(parts(A)))
    for own, masses in shares:
        np.add(own, before, out=own, where=own >= 0)
        before += len(masses)
    return aggregate, np.concatenate([masses for _, masses in shares])


def copying(aggregate: Array, count: int) -> Matrix:
    """The P that copies each aggregate's value to its members."""
    starts, is_member = np.zeros(len(aggregate) + 1, np.int32), aggregate >= 0
    np.cumsum(is_member, out=starts[1:])
    return from_parts(starts, aggregate[is_member].astype(np.int32, copy=False), np.ones(starts[-1]), count)


@jit
def _members(aggregate: Array, count: int) -> tuple[Array, Array]:
    """Linked lists: each aggregate's first member, and each member's next."""
    first, following = np.full(count, -1, np.int32), np.empty(len(aggregate), np.int32)
    for i in range(len(aggregate) - 1, -1, -1):
        if aggregate[i] >= 0:
            following[i], first[aggregate[i]] = first[aggregate[i]], i
    return first, following


@jit
def _sum(
    start: int, stop: int, room: Room, A: Parts, aggregate: Array, members: tuple[Array, Array]
) -> tuple[int, int]:
    (starts, columns, values), (first, following) = A, members
    row, used = accumulator(len(first), room.values), uint64(0)
    for own in range(start, stop):
        count, stamp, i = uint64(0), np.uint32(own + 1), first[own]
        while i >= 0:
            for e in range(starts[i], starts[i + 1]):
                if aggregate[columns[e]] >= 0:
                    count = add(row, count, stamp, np.uint32(aggregate[columns[e]]), values[e])
            i = following[i]
        if used + count > len(room.values):
            return own, int64(used)
        room.lengths[own], used = count, move_out(row, count, room, used)
    return stop, int64(used)


def summed(A: Matrix, aggregate: Array, count: int) -> Matrix:
    """Pᵀ A P for the P of `copying`."""
    arguments = parts(A), aggregate, _members(aggregate, count)
    return built_by_rows(_sum, (count, count), A.dtype, 3 * A.nnz // 4, 3 * A.nnz, *arguments)


@jit
def neighbourhoods(starts: Array, columns: Array) -> Array:
    """Each unknown's aggregate: a root with all its neighbours, and those beside them that found no root."""
    aggregate, count = np.full(len(starts) - 1, _FREE, np.int32), 0
    for i in range(len(aggregate)):
        row, is_root = columns[starts[i] : starts[i + 1]], aggregate[i] == _FREE
        for j in row if is_root else row[:0]:
            is_root &= aggregate[j] == _FREE
        if is_root:
            aggregate[i] = count
            for j in row:
                aggregate[j] = count
            count += 1
    rooted = aggregate.copy()
    for i in range(len(aggregate)):
        for e in range(starts[i], starts[i + 1] if rooted[i] == _FREE else starts[i]):
            aggregate[i] = max(aggregate[i], rooted[columns[e]])
    return aggregate
