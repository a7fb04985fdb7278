"""One pool of helper threads for the process. It never has more than the largest number asked for at once.

A share of work goes to whoever claims it first, the caller included, so no caller waits for a helper to become free.
Waking a thread takes as long as many kernels do, so both sides watch a flag for a moment before they sleep. The flags
only save time: locks alone decide who runs a share and when it is done.
"""

import os
import threading
from collections.abc import Callable, Sequence
from contextlib import suppress
from queue import SimpleQueue
from typing import Any

import numpy as np
from numba import types

from fns.runtime.compiling import Array, jit
from fns.runtime.concurrency import OwnThread, ProcessLock
from fns.runtime.x86 import pause

# A look takes about two microseconds, or a quarter of that without its pauses.
_LOOKS_FOR_WORK = 2500  # before an idle helper sleeps
_LOOKS_FOR_RESULT = 1500  # before the caller sleeps
_LOOKS_FOR_THE_GIL = 20  # before a helper that has seen work takes the GIL
_PAUSES = 64  # in one look
give_way = types.ExternalFunction("sched_yield", types.int32()) if hasattr(os, "sched_yield") else jit(lambda: 0)


@jit
def _watch(raised: Array, watched: Array, seen: int, looks: int, linger: int) -> None:
    """Raise one flag, then watch another. The GIL is free by then, so whoever waits for the flag need not sleep."""
    raised[:] = 1
    for _ in range(looks):
        if watched[0] != seen:
            break
        for _ in range(_PAUSES):
            pause()
        give_way()
    for _ in range(linger):
        give_way()


_watch = _watch if hasattr(os, "sched_yield") else lambda *_: None
_NO_FLAG = np.zeros(0, np.int64)


class _Share:
    def __init__(self, job: Callable[[], Any]) -> None:
        self._unclaimed = [job]  # popping from a list is atomic
        self._running = threading.Lock()
        self._running.acquire()
        self._value: Any = None
        self._error: BaseException | None = None
        self.finished = np.zeros(1, np.int64)

    def claim(self) -> Callable[[], Any] | None:
        try:
            return self._unclaimed.pop()
        except IndexError:
            return None

    def run_as_helper(self) -> None:
        if job := self.claim():
            try:
                self._value = job()
            except BaseException as error:
                self._error = error
            self._running.release()

    def wait(self) -> Any:
        if self._running.locked():
            _watch(_NO_FLAG, self.finished, 0, _LOOKS_FOR_RESULT, 0)
        self._running.acquire()
        if self._error is not None:
            raise self._error
        return self._value


class _Pool:
    def __init__(self) -> None:
        self._queue: SimpleQueue[_Share] = SimpleQueue()
        self._posted = np.zeros(1, np.int64)
        self._helpers: list[threading.Thread] = []
        self._growing = ProcessLock()

    def _serve(self) -> None:
        while True:
            share = self._queue.get()
            share.run_as_helper()
            finished, seen = share.finished, int(self._posted[0])
            del share
            looks = _LOOKS_FOR_WORK if self._queue.empty() else 0
            _watch(finished, self._posted, seen, looks, _LOOKS_FOR_THE_GIL)

    def _grow(self, helpers: int) -> None:
        _watch(_NO_FLAG, self._posted, 0, 0, 0)  # a helper would be of no use while it compiled this
        # No thread can be started at interpreter exit, or over a limit. The caller then does the work.
        with self._growing(), suppress(RuntimeError):
            while len(self._helpers) < helpers:
                helper = OwnThread(target=self._serve, name="fns-helper", daemon=True)
                helper.start()
                self._helpers.append(helper)

    def run(self, jobs: Sequence[Callable[[], Any]]) -> list[Any]:
        if len(self._helpers) < len(jobs) - 1:
            self._grow(len(jobs) - 1)
        shares = [_Share(job) for job in jobs[1:]]
        try:
            for share in shares if self._helpers else ():
                self._queue.put(share)
            self.wake()
            first = jobs[0]()
            taken_back = {share: job() for share in reversed(shares) if (job := share.claim())}
            return [first, *(taken_back[share] if share in taken_back else share.wait() for share in shares)]
        except BaseException:
            for share in shares:
                share.claim()
            raise

    def wake(self) -> None:
        self._posted[0] += 1


_pool = _Pool()


def run_together(jobs: Sequence[Callable[[], Any]]) -> list[Any]:
    """Return the jobs' results, in order. The caller runs the first."""
    return _pool.run(jobs)


def let_helpers_sleep() -> None:
    _pool.wake()  # they find nothing to do


def _start_afresh() -> None:
    global _pool
    _pool = _Pool()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_start_afresh)
