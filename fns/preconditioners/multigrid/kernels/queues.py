"""Priority queues for the choice of coarse unknowns, whose priorities are small numbers."""

from typing import Any, NamedTuple

import numpy as np

from fns.runtime import pages
from fns.runtime.compiling import Array, jit_inlined


class Queues(NamedTuple):
    """Doubly linked rings, one for each priority. The node `unknowns + p` heads the ring of priority p."""

    following: Array
    preceding: Array


def empty_queues(unknowns: int, priorities: int) -> Queues:
    rings = pages.empty((2, unknowns + priorities), np.uint32)
    rings[:] = np.arange(unknowns + priorities, dtype=np.uint32)
    return Queues(*rings)


@jit_inlined
def leave(queues: Queues, i: Any) -> None:
    before, after = queues.preceding[i], queues.following[i]
    queues.following[before], queues.preceding[after] = after, before


@jit_inlined
def join(queues: Queues, i: Any, head: Any) -> None:
    last = queues.preceding[head]
    queues.following[last], queues.preceding[i], queues.following[i], queues.preceding[head] = i, last, head, i
