"""The settings under which a solve runs, and the splitting of its kernels over threads."""

import contextvars
import functools
import os
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any, ParamSpec, TypeVar

import numpy as np
import torch

from fns.runtime import cgroups
from fns.runtime.concurrency import delaying_forks, on_own_thread
from fns.runtime.foreign_threads import BLAS_THREADS, TorchThreads
from fns.runtime.pages import lend_unused
from fns.runtime.pool import let_helpers_sleep, run_together

P = ParamSpec("P")
T = TypeVar("T")

# A share has at least this many grid points' worth of work; handing out a smaller one costs more than it saves.
WORK_PER_THREAD = 60_000
LEAST_PARALLEL_WORK = 2 * WORK_PER_THREAD
# Below this many, a solve spends its time in Python, which threads cannot share.
_WORTH_A_THREAD = 20_000
_CPU_QUOTAS = list(cgroups.cpu_limits())
_assumed_cores = 1


class _Allowance(threading.local):
    threads = 0  # zero outside a solve


_allowance = _Allowance()


def usable_cores() -> int:
    """Return how many cores this process may run on, or fewer if its container has a CPU quota."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min([cores, *_CPU_QUOTAS])


def split_small_work() -> None:
    """Make this process split small systems over two threads, so that `fns-compile` reaches the kernels for that."""
    global WORK_PER_THREAD, LEAST_PARALLEL_WORK, _assumed_cores
    WORK_PER_THREAD, LEAST_PARALLEL_WORK, _assumed_cores = WORK_PER_THREAD // 4, LEAST_PARALLEL_WORK // 4, 2
    torch.set_num_threads(2)


class _CallersSettings:
    def __init__(self) -> None:
        self._torch_threads, self._grad, self._allowance = TorchThreads(), torch.is_grad_enabled(), _allowance.threads
        accelerator = torch.accelerator.current_accelerator()
        devices = ["cpu"] if accelerator is None else ["cpu", accelerator.type]
        self._autocast = [device for device in devices if torch.is_autocast_enabled(device)]

    def replace(self) -> None:
        _allowance.threads = min(self._torch_threads.count, max(usable_cores(), _assumed_cores))
        self._torch_threads.hold()
        BLAS_THREADS.hold()
        for device in self._autocast:
            torch.set_autocast_enabled(device, False)

    def restore(self) -> None:
        for device in self._autocast:
            torch.set_autocast_enabled(device, True)
        BLAS_THREADS.restore()
        self._torch_threads.restore()
        torch.set_grad_enabled(self._grad)
        _allowance.threads = self._allowance


def _with_plain_defaults(job: Callable[[], T]) -> T:
    np.seterr(all="ignore")  # what is not finite shows in the residual
    with nullcontext() if torch.get_default_device().type == "cpu" else torch.device("cpu"):
        return job()


def in_own_threads(function: Callable[P, T]) -> Callable[P, T]:
    """Hand torch's threads to the kernels, and set aside autocast, the default device and NumPy's error state.

    It is no context manager, because Ctrl-C can fall between such a manager and its block.
    """

    @functools.wraps(function)
    def call(*arguments: P.args, **keywords: P.kwargs) -> T:
        if _allowance.threads:
            return function(*arguments, **keywords)
        settings = _CallersSettings()
        try:
            settings.replace()
            job = functools.partial(function, *arguments, **keywords)
            return contextvars.copy_context().run(_with_plain_defaults, job)
        finally:
            try:
                settings.restore()
            except BaseException:
                settings.restore()
                raise
            let_helpers_sleep()
            lend_unused()

    return call


def plain_tensors() -> AbstractContextManager[Any]:
    """No gradients, and no inference tensors, which other threads and later solves could not write to.

    It does nothing where it need not: a manager that Ctrl-C leaves open restores its state whenever it is collected.
    """
    if torch.is_inference_mode_enabled():
        return _outside_inference()
    return torch.no_grad() if torch.is_grad_enabled() else nullcontext()


@contextmanager
def _outside_inference() -> Iterator[None]:
    with torch.inference_mode(False), torch.no_grad():
        yield


def allowed_threads() -> int:
    return max(_allowance.threads, 1)


def workers(work: int) -> int:
    """Return how many threads a job is worth. `work` counts the grid points of a vector operation that is as long."""
    return max(min(_allowance.threads, work // WORK_PER_THREAD), 1)


def with_torch_threads(job: Callable[[], T], work: int) -> T:
    """Let one large dense operation of torch use the threads."""
    if (threads := workers(work)) == 1:
        return job()

    def threaded() -> T:
        TorchThreads().hold(threads)
        return delaying_forks(job)

    return on_own_thread(threaded, otherwise=job)


def split_blas(kernel: Callable[..., Any], count: int, work: int) -> list[Any]:
    """`split` for a kernel that calls the BLAS. Where that has threads of its own, it gets all the work at once."""
    return split(kernel, count, work if work >= LEAST_PARALLEL_WORK and BLAS_THREADS.is_single else 0)


def split(kernel: Callable[..., Any], count: int, work: int, *arguments: Any) -> list[Any]:
    """Run `kernel(start, stop, *arguments)` over shares of range(count). The kernel must release the GIL."""
    if work < LEAST_PARALLEL_WORK or (shares := min(workers(work), count)) <= 1:
        return [kernel(0, count, *arguments)]
    edges = [count * share // shares for share in range(shares + 1)]
    threads = _allowance.threads
    try:
        _allowance.threads = 1  # for the kernels that a share calls in turn
        return run_together([functools.partial(kernel, edges[i], edges[i + 1], *arguments) for i in range(shares)])
    finally:
        _allowance.threads = threads


def for_each(job: Callable[[Any], T], items: Sequence[Any], work: int) -> list[T]:
    """`job` for each item, where all of them together take `work`."""
    shares = split(lambda start, stop: [job(item) for item in items[start:stop]], len(items), work)
    return [result for share in shares for result in share]


def side_by_side(job: Callable[[int], Any], indices: range, work: int) -> list[Any]:
    """`job` for each index. Jobs too small to split their own kernels share the threads among them instead."""
    threads = min(_allowance.threads, len(indices))
    if threads < 2 or work < _WORTH_A_THREAD or workers(work) >= threads:
        return [job(index) for index in indices]
    waiting, results = iter(indices), {}

    @in_own_threads
    def share(*_: int) -> None:
        _allowance.threads = 1
        try:
            with plain_tensors():
                for index in waiting:
                    results[index] = job(index)
        finally:
            deque(waiting, 0)  # after an error, the other threads stop too

    split(share, threads, threads * WORK_PER_THREAD)
    return [results[index] for index in indices]
