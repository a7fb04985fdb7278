"""Threads that take a share of a kernel, and stay awake for a moment in case another follows.

Waking a thread takes 0.1 to 0.4 ms on a virtual machine, as long as many kernels do. So both sides watch a counter
before they sleep. They give way to any other thread at each look, and a share that has not been started is taken back.
"""

import functools
import os
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import numpy as np
from numba import types

from fns.kernels.compiling import Array, jit

# Places in `Helper._counts`, a cache line apart.
_POSTED, _FINISHED = 0, 16
# A look takes half a microsecond.
_LOOKS_FOR_WORK, _LOOKS_FOR_RESULT, _LOOKS_FOR_THE_GIL = 5000, 2000, 20
_give_way = types.ExternalFunction("sched_yield", types.int32())


@jit
def _watch(counts: Array, watched: int, seen: int, looks: int, finished: int, linger: int) -> None:
    """Until counts[watched] is no longer `seen`. What is `finished` is shown only here, when the GIL is free."""
    if finished:
        counts[_FINISHED] = finished
    for _ in range(looks):
        if counts[watched] != seen:
            break
        _give_way()
    for _ in range(linger):
        _give_way()


_watch = _watch if hasattr(os, "sched_yield") else lambda *_: None


@functools.cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(256, thread_name_prefix="fns")


class Helper:
    """It serves one calling thread. The counters only save time; the futures alone decide who runs a job."""

    def __init__(self) -> None:
        self._counts = np.zeros(_FINISHED + 1, np.int64)
        self._jobs: deque[tuple[Future[Any], Callable[[], Any]]] = deque()
        self._awake = False

    def start(self, job: Callable[[], Any]) -> Callable[[], Any]:
        """Returns the call that gives the job's result."""
        future: Future[Any] = Future()
        finished = int(self._counts[_FINISHED])
        self._jobs.append((future, job))
        self._counts[_POSTED] += 1
        if not self._awake:
            self._awake = True
            _pool().submit(self._serve)

        def result() -> Any:
            if future.cancel():
                return job()
            if not future.done():
                _watch(self._counts, _FINISHED, finished, _LOOKS_FOR_RESULT, 0, 0)
            return future.result()

        return result

    def rest(self) -> None:
        """A signal without a job ends the watch."""
        self._counts[_POSTED] += 1

    def _serve(self) -> None:
        while self._jobs:
            seen = int(self._counts[_POSTED])
            while self._jobs:
                _run(*self._jobs.popleft())
            _watch(self._counts, _POSTED, seen, _LOOKS_FOR_WORK, seen, _LOOKS_FOR_THE_GIL)
        self._awake = False


def _run(future: Future[Any], job: Callable[[], Any]) -> None:
    if future.set_running_or_notify_cancel():
        try:
            future.set_result(job())
        except BaseException as error:
            future.set_exception(error)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)
