"""Threads that go through a list of steps inside one compiled call, where a step is a few tasks.

Handing work out from Python takes some 50 µs, and this takes less than one. A task goes to whoever claims it first, so
any one thread can finish the list, and none waits for another that has not started.
"""

from typing import Any

import numpy as np
from numba import types

from fns.runtime.compiling import Array, intrinsic, jit_inlined
from fns.runtime.pool import give_way
from fns.runtime.x86 import pause

# Counters lie a cache line apart.
_SPACING = 8
_SPINS = 500  # looks before a waiting thread lets others have its core
_PATIENCE = 700  # looks before it takes tasks that are not meant for it


def _counter(context: Any, builder: Any, array: Any, values: Any) -> Any:
    return builder.gep(context.make_array(array)(context, builder, values[0]).data, [values[1]])


@intrinsic
def _read(_: Any, counters: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        return builder.load_atomic(_counter(context, builder, counters, values), "acquire", 8)

    return types.int64(counters, types.int64), generate


@intrinsic
def _count(_: Any, counters: Any, index: Any) -> Any:
    """Add one, and return the count before that."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        one = context.get_constant(types.int64, 1)
        return builder.atomic_rmw("add", _counter(context, builder, counters, values), one, "acq_rel")

    return types.int64(counters, types.int64), generate


def new_progress(tasks: int) -> Array:
    """Return the number of finished tasks, and then the claims on each."""
    return np.zeros((tasks + 1) * _SPACING, np.int64)


@jit_inlined
def next_task(progress: Array, member: int, first: int, last: int) -> int:
    """Return a task of the step from `first` up to `last`, now claimed, or −1 once all of them are finished.

    Each member looks at its own task first, whose data is in its core's cache.
    """
    looks = 0
    while _read(progress, 0) < last:
        if looks == (0 if member < last - first else _PATIENCE):
            for k in range(last - first):
                task = first + (member + k) % (last - first)
                if _read(progress, (task + 1) * _SPACING) == 0 and _count(progress, (task + 1) * _SPACING) == 0:
                    return task
        looks += 1
        pause()
        if looks > _SPINS:
            give_way()
    return -1


@jit_inlined
def finish_task(progress: Array) -> None:
    _count(progress, 0)
