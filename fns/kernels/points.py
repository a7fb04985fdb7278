"""Grouping unknowns into the points of a mesh, from the graph alone."""

import numpy as np

from fns.kernels.sparse import Parts
from fns.runtime.compiling import Array, jit


@jit
def twins(A: Parts) -> tuple[Array, Array]:
    """Return for each unknown the first one whose row has the same columns, and how many such come before it."""
    starts, columns, _ = A
    n = len(starts) - 1
    digest, first, seen, rank = np.zeros(n, np.uint64), np.arange(n), np.zeros(n, np.int64), np.zeros(n, np.int64)
    for i in range(n):
        for e in range(starts[i], starts[i + 1]):
            digest[i] = digest[i] * np.uint64(1_000_003) + np.uint64(columns[e]) + np.uint64(1)
        for e in range(starts[i], starts[i + 1]):
            if columns[e] < i and digest[columns[e]] == digest[i]:
                first[i] = first[columns[e]]
                break
        rank[i] = seen[first[i]]
        seen[first[i]] += 1
    return first, rank


@jit
def component_sums(A: Parts, rows: Array, component: Array, count: int) -> tuple[Array, Array]:
    """Sums, and sums of sizes, of the given rows' entries by the component of their column. −1 is left out."""
    starts, columns, values = A
    sums, sizes = np.zeros((len(rows), count + 1)), np.zeros((len(rows), count + 1))
    for k, i in enumerate(rows):
        for e in range(starts[i], starts[i + 1]):
            sums[k, component[columns[e]]] += values[e].real
            sizes[k, component[columns[e]]] += abs(values[e].real)
    return sums[:, :count], sizes[:, :count]


@jit
def sum_neighbours(start: int, stop: int, A: Parts, rows: Array, component: Array, sums: Array) -> None:
    """Add these `rows`' entries beside the diagonal to `sums`, by one more than the component of their column."""
    starts, columns, values = A
    for k in range(start, stop):
        for e in range(starts[rows[k]], starts[rows[k] + 1]):
            sums[k, np.uint64(component[columns[e]] + 1)] += values[e].real * (columns[e] != rows[k])


@jit
def likeliest_cycle(costs: Array, per_gap: float) -> Array:
    """Return the mostly cyclic components with the least sum of `costs` (unknowns, components), by Viterbi."""
    unknowns, count = costs.shape
    totals, before = np.zeros((unknowns + 1, count)), np.empty((unknowns, count), np.int64)
    for i in range(unknowns):
        best = totals[i].argmin()
        for c in range(count):
            is_next = totals[i, c - 1] <= totals[i, best] + per_gap
            before[i, c] = (c - 1) % count if is_next else best
            totals[i + 1, c] = totals[i, before[i, c]] + costs[i, c] + per_gap * (not is_next)
    component, c = np.empty(unknowns, np.int64), totals[-1].argmin()
    for i in range(unknowns - 1, -1, -1):
        component[i], c = c, before[i, c]
    return component
