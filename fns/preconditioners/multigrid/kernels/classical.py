"""The kernels of classical AMG: strong couplings, the choice of coarse unknowns, and interpolation."""

from typing import Any, NamedTuple

import numpy as np

from fns.kernels.compiling import Array, int64, jit, jit_inlined, uint64
from fns.kernels.sparse import Parts
from fns.kernels.sparse_products import ONE, Room

UNDECIDED, FINE, COARSE = range(3)
# Relaxation alone serves a row whose sum is this share of its diagonal.
_DOMINANT = 0.85


class _Graph(NamedTuple):
    starts: Array
    ends: Array


class _Queues(NamedTuple):
    """Doubly linked rings, one for each measure. The node `unknowns + m` heads the ring of measure m."""

    following: Array
    preceding: Array


@jit_inlined
def _leave(queues: _Queues, i: Any) -> None:
    before, after = queues.preceding[i], queues.following[i]
    queues.following[before], queues.preceding[after] = after, before


@jit_inlined
def _join(queues: _Queues, i: Any, head: Any) -> None:
    last = queues.preceding[head]
    queues.following[last], queues.preceding[i], queues.following[i], queues.preceding[head] = i, last, head, i


@jit
def _strong_graph(start: int, stop: int, A: Parts, share: float, limits: Array, state: Array) -> _Graph:
    """Whom each of these rows depends on, among them. An entry is strong if it is at most its row's limit."""
    starts, columns, values = A
    graph = _Graph(np.zeros(stop - start + 1, np.uint32), np.empty(starts[stop] - starts[start] + 1, np.uint32))
    used = uint64(0)
    for i in range(uint64(start), uint64(stop)):
        least = total = largest = 0.0
        for e in range(starts[i], starts[i + ONE]):
            least, total = min(least, values[e]), total + values[e]
            largest = values[e] if columns[e] == i else largest
        is_coupled = least < 0 and total < _DOMINANT * largest
        limit = limits[i] = share * least if is_coupled else -np.inf
        state[i] = UNDECIDED if is_coupled else FINE
        for e in range(starts[i], starts[i + ONE]):
            j = int64(columns[e])
            graph.ends[used] = j - start
            used += uint64((values[e] <= limit) & (start <= j) & (j < stop))
        graph.starts[i - uint64(start) + ONE] = used
    return graph


@jit
def _reversed(graph: _Graph) -> _Graph:
    count, entries = len(graph.starts) - 1, graph.starts[-1]
    starts, ends = np.zeros(count + 2, np.uint32), np.empty(entries, np.uint32)
    for e in range(entries):
        starts[graph.ends[e] + uint64(2)] += 1
    for i in range(count):
        starts[i + 2] += starts[i + 1]
    for i in range(uint64(count)):
        for e in range(graph.starts[i], graph.starts[i + ONE]):
            place = graph.ends[e] + ONE
            ends[starts[place]] = i
            starts[place] += 1
    return _Graph(starts[:-1], ends)


@jit
def choose_coarse(start: int, stop: int, A: Parts, share: float, limits: Array, states: Array) -> None:
    """The first pass of Ruge and Stüben, for these rows on their own. It fills their `limits` and `states`.

    The next coarse unknown is the one that most others depend on, where those that are fine already count twice.
    """
    needs = _strong_graph(start, stop, A, share, limits, states)
    serves, state, count = _reversed(needs), states[start:stop], uint64(stop - start)
    queue_of, top = np.empty(count, np.uint32), count
    for i in range(count):
        queue_of[i] = count + serves.starts[i + ONE] - serves.starts[i]
        top = max(top, uint64(queue_of[i]))
    nodes = int64(count + uint64(2) * (top - count) + ONE)
    queues = _Queues(np.arange(nodes, dtype=np.uint32), np.arange(nodes, dtype=np.uint32))
    for i in range(count):
        if state[i] == UNDECIDED:
            _join(queues, i, queue_of[i])
    while top >= count:
        i = uint64(queues.following[top])
        if i == top:
            top -= ONE
            continue
        _leave(queues, i)
        state[i] = COARSE
        for e in range(serves.starts[i], serves.starts[i + ONE]):
            j = uint64(serves.ends[e])
            if state[j] != UNDECIDED:
                continue
            _leave(queues, j)
            state[j] = FINE
            for f in range(needs.starts[j], needs.starts[j + ONE]):
                k = needs.ends[f]
                if state[k] == UNDECIDED:
                    _leave(queues, k)
                    queue_of[k] += 1
                    _join(queues, k, queue_of[k])
                    top = max(top, uint64(queue_of[k]))


@jit_inlined
def _keep_largest(room: Room, begin: Any, end: Any, most: int) -> Any:
    """Drop all but the `most` largest weights, and scale those to the same sum. It returns the new end."""
    if end <= begin + uint64(most):
        return end
    whole = kept = 0.0
    for e in range(begin, end):
        whole += room.values[e]
    for place in range(begin, begin + uint64(most)):
        best = place
        for e in range(place + ONE, end):
            best = e if room.values[e] > room.values[best] else best
        room.columns[place], room.columns[best] = room.columns[best], room.columns[place]
        room.values[place], room.values[best] = room.values[best], room.values[place]
        kept += room.values[place]
    for place in range(begin, begin + uint64(most)):
        room.values[place] *= whole / kept if kept > 0 else 1.0
    return begin + uint64(most)


@jit
def interpolate(start: int, stop: int, room: Room, A: Parts, limits: Array, index: Array, most: int) -> tuple[int, int]:
    """Rows of P by "extended+i" interpolation. `index` numbers the coarse unknowns, and is negative elsewhere.

    A fine unknown takes its strong coarse neighbours. A strong fine neighbour is shared out among those and the unknown
    itself; if it depends on none of them, its own coarse neighbours are taken too.
    """
    starts, columns, values = A
    # The place in `room` of each unknown that the present row takes, counted from one; otherwise zero.
    place, used = np.zeros(len(index), np.uint32), uint64(0)
    for i in range(uint64(start), uint64(stop)):
        first, last, begin, limit = starts[i], starts[i + ONE], used, limits[i]
        spare = int64(len(room.values)) - int64(used) - int64(last - first)
        if spare < 1:
            return int64(i), int64(begin)
        if index[i] >= 0:
            room.columns[used], room.values[used], room.lengths[i] = index[i], 1.0, 1
            used += ONE
            continue
        diagonal, has_fine = 0.0, False
        for e in range(first, last):
            j, is_strong = columns[e], values[e] <= limit
            if is_strong and index[j] >= 0:
                room.columns[used], room.values[used], place[j] = j, values[e], used + ONE
                used += ONE
            else:
                diagonal += values[e]
                has_fine |= is_strong
        for e in range(first, last if has_fine else first):
            k = uint64(columns[e])
            if values[e] > limit or index[k] >= 0:
                continue
            known = back = strongest = 0.0
            for f in range(starts[k], starts[k + ONE]):
                value = min(values[f], 0.0) * (place[columns[f]] > 0)
                known, strongest = known + value, min(strongest, value)
                back = min(values[f], 0.0) if columns[f] == i else back
            if strongest > limits[k]:
                if int64(len(room.values)) - int64(used) < int64(starts[k + ONE] - starts[k]):
                    return int64(i), int64(begin)
                for f in range(starts[k], starts[k + ONE]):
                    j = columns[f]
                    if values[f] <= limits[k] and index[j] >= 0 and place[j] == 0:
                        room.columns[used], room.values[used], place[j] = j, 0.0, used + ONE
                        used, known = used + ONE, known + values[f]
            if known < 0:
                portion = values[e] / (known + back)
                diagonal += portion * back - values[e]
                for f in range(starts[k], starts[k + ONE]):
                    if place[columns[f]] > 0 and values[f] < 0:
                        room.values[place[columns[f]] - ONE] += portion * values[f]
        for e in range(begin, used):
            j = room.columns[e]
            room.columns[e], room.values[e], place[j] = index[j], -room.values[e] / diagonal, 0
        used = _keep_largest(room, begin, used, most) if diagonal > 0 else begin
        room.lengths[i] = used - begin
    return stop, int64(used)
