"""Holding the thread pools of torch and of the BLAS to one thread during a solve.

Their threads spin while they wait. Two such pools on the same cores, or one beside a busy process, make small
operations hundreds of times slower. Each `restore` may be called again, which is how a Ctrl-C inside it is survived.
"""

import ctypes
import functools
import threading
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

import scipy.linalg  # noqa: F401  (loads SciPy's BLAS before the controller lists the libraries)
import torch
from threadpoolctl import ThreadpoolController

from fns.runtime.concurrency import delaying_forks, is_only_thread

T = TypeVar("T")


@functools.cache
def _pools(api: str) -> ThreadpoolController:
    return delaying_forks(ThreadpoolController).select(user_api=api)


@functools.cache
def _mkl_in_torch() -> Callable[[int], int]:
    """Sets the calling thread's count and returns the one before. Builds without it follow OpenMP's."""
    for path in Path(torch.__file__).parent.glob("lib/*torch_cpu.*"):
        with suppress(OSError, AttributeError):
            return ctypes.CDLL(str(path)).MKL_Set_Num_Threads_Local
    return lambda count: 0


class TorchThreads:
    """Torch's threads, for the calling thread alone. `torch.set_num_threads` would also affect new threads."""

    def __init__(self) -> None:
        self.count = torch.get_num_threads()
        self._openmp = [(library, library.get_num_threads()) for library in _pools("openmp").lib_controllers]
        self._mkl: list[int] = []

    def hold(self, count: int = 1) -> None:
        self._mkl.extend(map(_mkl_in_torch(), [count]))  # sets and records in one step, which no signal can part
        for library, _ in self._openmp:
            library.set_num_threads(count)

    def restore(self) -> None:
        for library, count in self._openmp:
            library.set_num_threads(count)
        for count in self._mkl:
            _mkl_in_torch()(count)


class _BlasThreads(threading.local):
    """The BLAS has one setting for the whole process, so it is changed only while no other code could notice.

    That is while the program has no other thread, and none of the user's functions is running.
    """

    # It remembers the counts that were found.
    _limiter: Any = None

    def hold(self) -> None:
        if self._limiter is None and is_only_thread():
            self._limiter = _pools("blas").limit(limits=None)
            for library in _pools("blas").lib_controllers:
                library.set_num_threads(1)

    def restore(self) -> None:
        if self._limiter is not None:
            # Leaving the block also gives up the claim that threadpoolctl grants to the first thread that sets a limit.
            with self._limiter:
                pass
            self._limiter = None

    def released(self, function: Callable[..., T], *arguments: Any) -> T:
        """Call a function of the user's with the user's own setting."""
        if self._limiter is None:
            return function(*arguments)
        self.restore()
        result = function(*arguments)
        self.hold()
        return result

    @property
    def is_single(self) -> bool:
        """Whether a call runs on one thread, so that several may be made at once."""
        return self._limiter is not None or all(pool.get_num_threads() == 1 for pool in _pools("blas").lib_controllers)


BLAS_THREADS = _BlasThreads()
