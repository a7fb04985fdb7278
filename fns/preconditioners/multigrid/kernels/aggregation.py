"""Pairing the unknowns of a CSR matrix, and the matrix of the aggregates. Rows need not be sorted."""

import numpy as np

from fns.kernels.compiling import Array, jit
from fns.kernels.sparse import Parts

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
def match(A: Parts, mass: Array, left_out: Array, share: float, least: float) -> tuple[Array, Array]:
    """Each unknown's aggregate, and the aggregates' masses.

    The bond −aᵢⱼ (1/mᵢ + 1/mⱼ) is one over the two-grid bound of the pair. An unknown takes the free neighbour with
    the strongest bond, if that is at least `share` of its strongest bond of all; otherwise it joins that one. No bond
    below `least` is made: the unknown stays single, and its mass is measured anew on the next level.
    """
    starts, columns, values = A
    aggregate = np.where(left_out, LEFT_OUT, _FREE).astype(np.int32)
    inverse, masses, members, count = 1 / mass, np.zeros_like(mass), np.zeros(len(mass), np.int32), 0
    for i in range(len(mass)):
        if aggregate[i] != _FREE:
            continue
        partner, host, best_free, best_taken = -1, -1, least / 1.05, least
        for e in range(starts[i], starts[i + 1]):
            j = columns[e]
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
                aggregate[partner], masses[count], members[count] = count, mass[partner], 1
            count += 1
        masses[aggregate[i]] += mass[i]
        members[aggregate[i]] += 1
    return aggregate, masses[:count]


@jit
def summed(A: Parts, aggregate: Array, count: int) -> Parts:
    """Pᵀ A P for the P that copies each aggregate's value to its members."""
    starts, columns, values = A
    first, following = np.full(count, -1, np.int32), np.empty(len(aggregate), np.int32)
    for i in range(len(aggregate) - 1, -1, -1):
        if aggregate[i] >= 0:
            following[i], first[aggregate[i]] = first[aggregate[i]], i
    new_starts, new_columns, new_values = (
        np.zeros(count + 1, starts.dtype),
        np.empty_like(columns),
        np.empty_like(values),
    )
    slot, used = np.full(count, -1), 0
    for row in range(count):
        begin, i = used, first[row]
        while i >= 0:
            for e in range(starts[i], starts[i + 1]):
                if aggregate[columns[e]] < 0:
                    continue
                j = np.uint32(aggregate[columns[e]])
                if slot[j] < begin:
                    slot[j], new_columns[np.uint64(used)], new_values[np.uint64(used)] = used, j, values[e]
                    used += 1
                else:
                    new_values[np.uint64(slot[j])] += values[e]
            i = following[i]
        new_starts[row + 1] = used
    return new_starts, new_columns[:used], new_values[:used]


@jit
def gather(r: Array, aggregate: Array, count: int) -> Array:
    out = np.zeros(count + 1, r.dtype)
    for i in range(len(r)):
        out[np.uint32(aggregate[i] + 1)] += r[i]
    return out[1:]


@jit
def scatter(x: Array, aggregate: Array, e: Array) -> None:
    for i in range(len(x)):
        if aggregate[i] >= 0:
            x[i] += e[np.uint32(aggregate[i])]
