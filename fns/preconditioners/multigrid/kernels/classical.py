"""The kernels of classical AMG: strong couplings, the choice of coarse unknowns, and interpolation."""

from typing import Any, NamedTuple

import numpy as np

from fns.kernels.sparse import Parts
from fns.kernels.sparse_products import ONE, Room
from fns.preconditioners.multigrid.kernels.queues import Queues, empty_queues, join, leave
from fns.runtime import pages
from fns.runtime.compiling import Array, int64, jit, jit_inlined, uint64

UNDECIDED, FINE, COARSE = range(3)
# Relaxation alone serves a row whose sum is this share of its diagonal.
_DOMINANT = 0.85


class _Graph(NamedTuple):
    starts: Array
    ends: Array


@jit
def _strong_graph(start: int, stop: int, A: Parts, share: float, limits: Array, state: Array, graph: _Graph) -> None:
    """Whom each of these rows depends on, among them. An entry is strong if it is at most its row's limit."""
    (starts, columns, values), first, count = A, uint64(start), uint64(stop - start)
    graph.starts[0] = used = uint64(0)
    for i in range(first, first + count):
        least = total = diagonal = 0.0
        for e in range(starts[i], starts[i + ONE]):
            least, total = min(least, values[e]), total + values[e]
            diagonal += values[e] * (columns[e] == i)
        is_coupled = least < 0 and total < _DOMINANT * diagonal
        limit = limits[i] = share * least if is_coupled else -np.inf
        state[i] = UNDECIDED if is_coupled else FINE
        for e in range(starts[i], starts[i + ONE]):
            graph.ends[used] = j = uint64(columns[e]) - first
            used += uint64((values[e] <= limit) & (j < count))
        graph.starts[i - first + ONE] = used


@jit
def _reverse(graph: _Graph, out: _Graph) -> int:
    """`out.starts` has one place to spare, and holds zeros. It returns the length of the longest row that is made."""
    count, two, longest = uint64(len(graph.starts) - 1), ONE + ONE, 0
    for e in range(graph.starts[count]):
        out.starts[graph.ends[e] + two] += 1
    for i in range(count):
        longest = max(longest, int64(out.starts[i + two]))
        out.starts[i + two] += out.starts[i + ONE]
    for i in range(count):
        for e in range(graph.starts[i], graph.starts[i + ONE]):
            place = graph.ends[e] + ONE
            out.ends[out.starts[place]] = i
            out.starts[place] += 1
    return longest


@jit
def _first_pass(needs: _Graph, serves: _Graph, queues: Queues, queue_of: Array, state: Array) -> None:
    top = count = uint64(len(state))
    for i in range(count):
        queue_of[i] = count + serves.starts[i + ONE] - serves.starts[i]
        if state[i] == UNDECIDED:
            join(queues, i, uint64(queue_of[i]))
            top = max(top, uint64(queue_of[i]))
    while top >= count:
        i = uint64(queues.following[top])
        if i == top:
            top -= ONE
            continue
        leave(queues, i)
        state[i] = COARSE
        for e in range(serves.starts[i], serves.starts[i + ONE]):
            j = uint64(serves.ends[e])
            if state[j] != UNDECIDED:
                continue
            leave(queues, j)
            state[j] = FINE
            for f in range(needs.starts[j], needs.starts[j + ONE]):
                k = uint64(needs.ends[f])
                if state[k] == UNDECIDED:
                    leave(queues, k)
                    queue_of[k] += 1
                    join(queues, k, uint64(queue_of[k]))
                    top = max(top, uint64(queue_of[k]))


def choose_coarse(start: int, stop: int, A: Parts, share: float, limits: Array, states: Array) -> None:
    """Run the first pass of Ruge and Stüben, for these rows on their own. It fills their `limits` and `states`.

    The next coarse unknown is the one that most others depend on, where those that are fine already count twice.
    """
    count, ends = stop - start, pages.empty((2, int(A[0][stop] - A[0][start]) + 1), np.uint32)
    starts = pages.zeros((3, count + 2), np.uint32)
    needs, serves = _Graph(starts[0, :-1], ends[0]), _Graph(starts[1], ends[1])
    _strong_graph(start, stop, A, share, limits, states, needs)
    _first_pass(needs, serves, empty_queues(count, 2 * _reverse(needs, serves) + 1), starts[2], states[start:stop])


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
def interpolate(
    start: int, stop: int, room: Room, place: Array, A: Parts, limits: Array, index: Array, most: int
) -> tuple[int, int]:
    """Rows of P by "extended+i" interpolation. `index` numbers the coarse unknowns, and is negative elsewhere.

    A fine unknown takes its strong coarse neighbours. A strong fine neighbour is shared out among those and the unknown
    itself; if it depends on none of them, its own coarse neighbours are taken too.

    `place` starts with zeros. It holds the place in `room`, counted from one, of each unknown that the row takes.
    """
    (starts, columns, values), used = A, uint64(0)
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
