"""Locks, cached attributes and threads that are safe beside a fork."""

import functools
import os
import sys
import threading
from collections.abc import Callable
from concurrent.futures import Future
from queue import SimpleQueue
from typing import TYPE_CHECKING, Any, TypeVar

T = TypeVar("T")


class ProcessLock:
    """A re-entrant lock, used as `with lock():`. A forked child gets a new one, as the holder may not be there."""

    def __init__(self) -> None:
        self._by_process: dict[int, threading.RLock] = {}

    def __call__(self) -> "threading.RLock":
        return self._by_process.setdefault(os.getpid(), threading.RLock())


class OwnThread(threading.Thread):
    """A thread that this package has started, as opposed to one of the user's program."""


def is_only_thread() -> bool:
    """Return whether the user's program has no Python thread but the calling one."""
    caller = threading.current_thread()
    return all(thread is caller or isinstance(thread, OwnThread) for thread in threading.enumerate())


class _ForkGate:
    """A fork waits here for the calls that a child could not recover from. Each of those holds a lock of its own."""

    def __init__(self) -> None:
        self._entrance = threading.RLock()
        self._running: dict[int, Any] = {}

    def run(self, job: Callable[[], T]) -> T:
        if (thread := threading.get_ident()) in self._running:
            return job()
        with (lock := threading.RLock()):
            try:
                with self._entrance:
                    self._running[thread] = lock
                return job()
            finally:
                self._running.pop(thread, None)

    def close(self) -> None:
        self._entrance.acquire()
        for lock in list(self._running.values()):
            with lock:
                pass

    def open(self) -> None:
        self._entrance.release()


_GATE = _ForkGate()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_GATE.close, after_in_parent=_GATE.open, after_in_child=_GATE.open)


def delaying_forks(job: Callable[[], T]) -> T:
    """Run `job`, which imports a module or calls MKL. A child that was forked meanwhile would find their locks held."""
    return _GATE.run(job)


# The queue of each thread that is free for `on_own_thread`.
_idle: list[SimpleQueue[Any]] = []
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_idle.clear)


def _serve(jobs: SimpleQueue[Any]) -> None:
    # It never ends, because MKL takes a lock as a thread ends, and a fork at that moment would leave it held.
    while True:
        job, outcome = jobs.get()
        try:
            outcome.set_result(job())
        except BaseException as error:
            outcome.set_exception(error)
        del job, outcome


def on_own_thread(job: Callable[[], T], otherwise: Callable[[], T]) -> T:
    """Run `job` on a thread that this very process has started, or run `otherwise` here if none can be.

    GNU OpenMP keeps a team for each calling thread. A thread that came through a fork would wait for its team for ever.
    """
    outcome = Future[T]()
    try:
        jobs = _idle.pop()
    except IndexError:
        try:
            OwnThread(target=_serve, args=(jobs := SimpleQueue(),), name="fns-openmp", daemon=True).start()
        except RuntimeError:  # at interpreter exit, or over a limit
            return otherwise()
    jobs.put((job, outcome))
    try:
        return outcome.result()
    finally:
        outcome.exception()  # waits, so that Ctrl-C leaves no work running
        _idle.append(jobs)


if TYPE_CHECKING or sys.version_info >= (3, 12):
    cached_property = functools.cached_property
else:

    class cached_property(functools.cached_property):
        """`functools.cached_property` without the lock that Python 3.11 shares among all instances."""

        def __get__(self, instance: Any, owner: Any = None) -> Any:
            return self if instance is None else vars(instance).setdefault(self.attrname, self.func(instance))
