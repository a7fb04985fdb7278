"""The threads of a solve.

OpenMP and BLAS threads spin while they wait. Two such pools on the same cores, or one beside a busy process, make
small operations hundreds of times slower. A solve therefore turns them off and splits the large kernels itself.
"""

import functools
import os
import threading
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import scipy.linalg  # noqa: F401  (loads SciPy's BLAS before the controller lists the libraries)
import torch
from threadpoolctl import ThreadpoolController

from fns.kernels.helper_thread import Helper
from fns.kernels.pages import lend_unused

# Below this many grid points, handing out a share costs more than it saves.
PARALLEL_POINTS = 120_000
# Below this many, a solve spends its time in Python, which threads cannot share.
_WORTH_A_THREAD = 20_000

_local = threading.local()
_lock = threading.Lock()
_blas_limits: list[Any] = []


@functools.cache
def _bystander() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(1, thread_name_prefix="fns-setting")


@functools.cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_bystander.cache_clear)


def _without_autocast_on_accelerator() -> AbstractContextManager[Any]:
    device = torch.accelerator.current_accelerator()
    if device is None or not torch.is_autocast_enabled(device.type):
        return nullcontext()
    return torch.autocast(device.type, enabled=False)


@contextmanager
def own_threads() -> Iterator[None]:
    """Hand torch's thread allowance to the kernels; autocast is off, and every setting is put back on exit."""
    if getattr(_local, "allowance", 0):
        yield
        return
    # The BLAS setting is process-wide: with overlapping solves, the last one out restores what the first one found.
    with _lock:
        _local.allowance = allowance = torch.get_num_threads()
        if allowance > 1:
            # torch's setting is per thread, but the last one made anywhere is also what new threads start with.
            torch.set_num_threads(1)
            _bystander().submit(torch.set_num_threads, allowance).result()
        _blas_limits.append(None if _blas_limits else _blas().limit(limits=1))
    _local.helpers = []
    try:
        with torch.autocast("cpu", enabled=False), _without_autocast_on_accelerator():
            yield
    finally:
        for helper in _local.helpers:
            helper.rest()
        with _lock:
            if limits := _blas_limits.pop():
                limits.restore_original_limits()
            if allowance > 1:
                torch.set_num_threads(allowance)
        _local.allowance = 0
        lend_unused()


def workers(points: int) -> int:
    return max(getattr(_local, "allowance", 0), 1) if points >= PARALLEL_POINTS else 1


@contextmanager
def threaded_blas(points: int) -> Iterator[None]:
    """Let one large dense factorisation use the whole allowance."""
    if workers(points) == 1:
        yield
        return
    with _blas().limit(limits=workers(points)):
        yield


def split(kernel: Callable[..., Any], count: int, points: int, *arguments: Any) -> list[Any]:
    """Run `kernel(start, stop, *arguments)` over shares of range(count). The kernel must release the GIL."""
    if points < PARALLEL_POINTS or (shares := min(workers(points), count)) <= 1:
        return [kernel(0, count, *arguments)]
    edges = [count * share // shares for share in range(shares + 1)]
    _local.helpers += [Helper() for _ in range(len(_local.helpers), shares - 1)]
    jobs = [functools.partial(kernel, edges[i], edges[i + 1], *arguments) for i in range(shares)]
    results = [helper.start(job) for helper, job in zip(_local.helpers, jobs[1:], strict=False)]
    with single_threaded():
        return [jobs[0](), *(result() for result in results)]


@contextmanager
def single_threaded() -> Iterator[None]:
    """For a kernel's share that calls other kernels: the other threads are busy with theirs."""
    allowance = getattr(_local, "allowance", 0)
    _local.allowance = min(allowance, 1)
    try:
        yield
    finally:
        _local.allowance = allowance


def side_by_side(job: Callable[[int], Any], indices: range, points: int) -> list[Any]:
    """`job` for each index. Jobs too small to split their own kernels share the threads among them instead."""
    threads = min(getattr(_local, "allowance", 0), len(indices))
    if threads < 2 or not _WORTH_A_THREAD <= points < PARALLEL_POINTS:
        return [job(index) for index in indices]

    waiting, results = iter(indices), {}

    def share(*_: int) -> None:
        with own_threads(), single_threaded():
            try:
                for index in waiting:
                    results[index] = job(index)
            finally:
                deque(waiting, 0)  # after an error, the other threads stop too

    split(share, threads, PARALLEL_POINTS)
    return [results[index] for index in indices]
