"""One sleeping thread pool for all compiled kernels.

OpenMP and BLAS threads spin while they wait. Two such pools on the same cores, or one beside a busy process, make
small operations hundreds of times slower. A solve therefore turns them off and splits the large kernels itself.
"""

import functools
import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any

import scipy.linalg  # noqa: F401  (loads SciPy's BLAS before the controller lists the libraries)
import torch
from threadpoolctl import ThreadpoolController

# Below this many grid points, waking a thread costs more than it saves.
PARALLEL_POINTS = 120_000

_local = threading.local()
_lock = threading.Lock()
_blas_limits: list[Any] = []


@functools.cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(thread_name_prefix="fns")


@functools.cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)


@contextmanager
def own_threads() -> Iterator[None]:
    """Hand torch's thread allowance to the kernels; every setting is put back on exit."""
    if getattr(_local, "allowance", 0):
        yield
        return
    _local.allowance = allowance = torch.get_num_threads()
    torch.set_num_threads(1)
    # The BLAS setting is process-wide: with overlapping solves, the last one out restores what the first one found.
    with _lock:
        _blas_limits.append(None if _blas_limits else _blas().limit(limits=1))
    try:
        yield
    finally:
        with _lock:
            if limits := _blas_limits.pop():
                limits.restore_original_limits()
        torch.set_num_threads(allowance)
        _local.allowance = 0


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
    pending = [_pool().submit(kernel, edges[i], edges[i + 1], *arguments) for i in range(1, shares)]
    return [kernel(0, edges[1], *arguments), *(future.result() for future in pending)]
