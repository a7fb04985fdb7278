"""Grouping unknowns into the points of a mesh, and choosing the points of a coarser one, from the graph alone."""

import heapq

import numpy as np

from fns.kernels.compiling import Array, jit
from fns.kernels.sparse import Parts

_UNDECIDED, _COARSE, _FINE = range(3)


@jit
def twins(A: Parts) -> tuple[Array, Array]:
    """For each unknown, the first one whose row has the same columns, and how many such come before it."""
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
    """The components with the least sum of `costs` (unknowns, components), if they mostly count round (Viterbi)."""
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


@jit
def _is_coupled(graph: Parts, i: int) -> bool:
    starts, columns, values = graph
    for e in range(starts[i], starts[i + 1]):  # noqa: SIM110  (Numba compiles no generators)
        if values[e] != 0 and columns[e] != i:
            return True
    return False


@jit
def _point_graph(graph: Parts, point: Array, table: Array) -> tuple[Array, Array]:
    starts, columns, values = graph
    first, neighbours = np.zeros(len(table) + 1, np.int64), np.empty(len(columns), np.int32)
    listed_for, count = np.full(len(table), -1), 0
    for p in range(len(table)):
        listed_for[p] = p
        for i in table[p]:
            for e in range(np.int64(starts[i]), np.int64(starts[i + 1]) if i >= 0 else 0):
                q = point[columns[e]]
                if listed_for[q] != p and values[e] != 0:
                    neighbours[count], listed_for[q] = q, p
                    count += 1
        first[p + 1] = count
    return first, neighbours


@jit
def _coarse_points(first: Array, neighbours: Array) -> Array:
    """No two are neighbours. Next is the point that shares most neighbours with one of them: on a grid, one in line."""
    count = len(first) - 1
    state, shared, waiting, unvisited = np.zeros(count, np.int8), np.zeros(count, np.int64), [(0, 0)], 0
    while unvisited < count:
        if waiting:
            p = heapq.heappop(waiting)[1]
        else:
            p, unvisited = unvisited, unvisited + 1
        if state[p] != _UNDECIDED:
            continue
        near = neighbours[first[p] : first[p + 1]]
        for q in near:
            state[q] = state[q] or _FINE
        state[p] = _COARSE
        for between in near:
            for q in neighbours[first[between] : first[between + 1]]:
                shared[q] += 1
        for between in near:
            for q in neighbours[first[between] : first[between + 1]]:
                if shared[q] > 1 and state[q] == _UNDECIDED:
                    heapq.heappush(waiting, (-shared[q], q + 0))
                shared[q] = 0
    return state


@jit
def interpolation(graph: Parts, point: Array, component: Array, table: Array) -> tuple[Parts, Array]:
    """P, and the unknowns that the coarse level keeps. `table[p, c]` is the unknown of point p and component c, or −1.

    Each fine point gets the mean of its coarse neighbours. On a grid of multilinear elements every second point is
    coarse, and that is multilinear interpolation.
    """
    first, neighbours = _point_graph(graph, point, table)
    state, new_index, kept = _coarse_points(first, neighbours), np.full(len(point), -1), [0][:0]
    for i in table.ravel():
        if i >= 0 and state[point[i]] == _COARSE and _is_coupled(graph, i):
            new_index[i] = len(kept)
            kept.append(i)

    room = len(point) + table.shape[1] * first[-1]
    new_starts, new_columns, weights, used = np.zeros_like(graph[0]), np.empty(room, graph[1].dtype), np.empty(room), 0
    for i in range(len(point)):
        p, begin, parents = point[i], used, 0
        if new_index[i] >= 0:
            new_columns[used], used, parents = new_index[i], used + 1, 1
        elif state[p] == _FINE and _is_coupled(graph, i):
            for q in neighbours[first[p] : first[p + 1]]:
                if state[q] == _COARSE:
                    parents, parent = parents + 1, table[q, component[i]]
                    if parent >= 0 and new_index[parent] >= 0:
                        new_columns[used], used = new_index[parent], used + 1
        weights[begin:used], new_starts[i + 1] = 1 / max(parents, 1), used
    return (new_starts, new_columns[:used].copy(), weights[:used].copy()), np.array(kept, np.int64)
