"""Choosing the points of a coarser mesh, and interpolating from them, by the graph alone."""

from typing import NamedTuple

import numpy as np

from fns.kernels.sparse import Matrix, Parts, parts
from fns.kernels.sparse_products import ONE, Room, built_by_rows
from fns.preconditioners.multigrid.kernels.queues import Queues, empty_queues, join, leave
from fns.runtime import pages
from fns.runtime.compiling import Array, int64, jit, uint64

_UNDECIDED, _COARSE, _FINE = range(3)


class _Mesh(NamedTuple):
    """The points of a mesh. `table[p, c]` is the unknown of point p and component c, or −1."""

    point: Array
    component: Array
    table: Array
    is_coupled: Array


@jit
def _neighbours(start: int, stop: int, room: Room, listed_for: Array, graph: Parts, mesh: _Mesh) -> tuple[int, int]:
    """Rows of the graph of the points. It fills `is_coupled`."""
    (starts, columns, values), used = graph, uint64(0)
    for p in range(uint64(start), uint64(stop)):
        begin = used
        listed_for[p] = stamp = np.uint32(p + ONE)
        for c in range(mesh.table.shape[1]):
            if mesh.table[p, c] < 0:
                continue
            i, is_coupled = uint64(mesh.table[p, c]), False
            if used + uint64(starts[i + ONE] - starts[i]) >= uint64(len(room.columns)):
                return int64(p), int64(begin)
            for e in range(starts[i], starts[i + ONE]):
                if values[e] != 0:
                    room.columns[used] = q = uint64(mesh.point[columns[e]])
                    used += uint64(listed_for[q] != stamp)
                    listed_for[q], is_coupled = stamp, is_coupled | (columns[e] != i)
            mesh.is_coupled[i] = is_coupled
        room.lengths[p] = used - begin
    return stop, int64(used)


@jit
def _choose(graph: Parts, queues: Queues, shared: Array, best: Array, state: Array) -> None:
    """No two coarse points touch. The next shares most neighbours with one of them: on a grid, it is in line."""
    (starts, neighbours, _), count = graph, uint64(len(state))
    top, unvisited = count, uint64(0)
    while unvisited < count:
        p = uint64(queues.following[top])
        if p == top and top > count:
            top -= ONE
            continue
        if p == top:
            p, unvisited = unvisited, unvisited + ONE
        else:
            leave(queues, p)
        if state[p] != _UNDECIDED:
            continue
        for e in range(starts[p], starts[p + ONE]):
            state[neighbours[e]] = state[neighbours[e]] or _FINE
        state[p] = _COARSE
        for e in range(starts[p], starts[p + ONE]):
            for f in range(starts[neighbours[e]], starts[neighbours[e] + ONE]):
                shared[neighbours[f]] += 1
        for e in range(starts[p], starts[p + ONE]):
            for f in range(starts[neighbours[e]], starts[neighbours[e] + ONE]):
                q = uint64(neighbours[f])
                if (shared[q] > max(best[q], 1)) & (state[q] == _UNDECIDED):
                    leave(queues, q)
                    join(queues, q, count + shared[q])
                    best[q], top = shared[q], max(top, count + shared[q])
                shared[q] = 0


@jit
def _means(start: int, stop: int, room: Room, graph: Parts, mesh: _Mesh, state: Array, index: Array) -> tuple[int, int]:
    (starts, neighbours, _), used = graph, uint64(0)
    for i in range(uint64(start), uint64(stop)):
        p, begin, parents = uint64(mesh.point[i]), used, 0
        if used + uint64(starts[p + ONE] - starts[p]) >= uint64(len(room.columns)):
            return int64(i), int64(begin)
        if index[i] >= 0:
            room.columns[used], used, parents = index[i], used + ONE, 1
        elif state[p] == _FINE and mesh.is_coupled[i]:
            for e in range(starts[p], starts[p + ONE]):
                # A removed unknown has the index in the last place, which is negative.
                room.columns[used] = parent = index[mesh.table[neighbours[e], uint64(mesh.component[i])]]
                used, parents = used + uint64(parent >= 0), parents + (state[neighbours[e]] == _COARSE)
        for e in range(begin, used):
            room.values[e] = 1 / parents
        room.lengths[i] = used - begin
    return stop, int64(used)


def interpolation(graph: Matrix, point: Array, component: Array, table: Array) -> tuple[Matrix, Array]:
    """Return P, and the unknowns that the coarse level keeps.

    Each fine point gets the mean of its coarse neighbours. On a grid of multilinear elements every second point is
    coarse, and that is multilinear interpolation.
    """
    count, size, mesh = len(table), len(point), _Mesh(point, component, table, np.zeros(len(point) + 1, bool))

    def neighbours(start: int, stop: int, room: Room) -> tuple[int, int]:
        return _neighbours(start, stop, room, pages.zeros(count, np.uint32), parts(graph), mesh)

    near = parts(built_by_rows(neighbours, (count, count), bool, graph.nnz // table.shape[1], 2 * graph.nnz))
    state, (shared, best) = np.zeros(count, np.int8), pages.zeros((2, count), np.uint32)
    _choose(near, empty_queues(count, int(np.diff(near[0]).max()) + 1), shared, best, state)
    kept = table[state == _COARSE].ravel()
    kept, index = kept[mesh.is_coupled[kept]], np.full(size + 1, -1, np.int32)
    index[kept] = np.arange(len(kept), dtype=np.int32)
    return built_by_rows(_means, (size, len(kept)), float, 4 * size, graph.nnz, near, mesh, state, index), kept
