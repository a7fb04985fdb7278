"""Holding the thread pools of torch and of the BLAS to one thread during a solve.

Their threads spin while they wait. Two such pools on the same cores, or one beside a busy process, make small
operations hundreds of times slower. Each `restore` may be called again, which is how a Ctrl-C inside it is survived.
"""

import ctypes
import functools
import os
import threading
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import scipy.linalg  # noqa: F401  (loads SciPy's BLAS before the controller lists the libraries)
import torch
from threadpoolctl import ThreadpoolController

from fns.concurrency import ProcessLock


@functools.cache
def _libraries(api: str) -> list[Any]:
    return ThreadpoolController().select(user_api=api).lib_controllers


@functools.cache
def _mkl_in_torch() -> Callable[[int], int]:
    """Sets the calling thread's count and returns the one before. Builds without it follow OpenMP's."""
    for path in Path(torch.__file__).parent.glob("lib/*torch_cpu.*"):
        with suppress(OSError, AttributeError):
            return ctypes.CDLL(str(path)).MKL_Set_Num_Threads_Local
    return lambda count: 0


class TorchThreads:
    """For the calling thread alone. `torch.set_num_threads` would also change what new threads start with."""

    def __init__(self) -> None:
        self.count = torch.get_num_threads()
        self._openmp = [(library, library.get_num_threads()) for library in _libraries("openmp")]
        self._mkl: list[int] = []

    def hold(self) -> None:
        self._mkl.extend(map(_mkl_in_torch(), [1]))  # sets and records in one step, which no signal can part
        for library, _ in self._openmp:
            library.set_num_threads(1)

    def restore(self) -> None:
        for library, count in self._openmp:
            library.set_num_threads(count)
        for count in self._mkl:
            _mkl_in_torch()(count)


class _BlasThreads:
    """The setting belongs to the process, so the last solve to end restores what the first one found."""

    def __init__(self) -> None:
        self._lock = ProcessLock()
        self._holders: set[int] = set()
        self._found: list[tuple[Any, int]] = []

    def hold(self, count: int = 1) -> None:
        with self._lock():
            self._holders.add(threading.get_ident())
            self._found = self._found or [(library, library.get_num_threads()) for library in _libraries("blas")]
            for library, _ in self._found:
                library.set_num_threads(count)

    def restore(self) -> None:
        with self._lock():
            self._holders.discard(threading.get_ident())
            self._restore_if_free()

    def _restore_if_free(self) -> None:
        if not self._holders:
            for library, count in self._found:
                library.set_num_threads(count)
            self._found = []

    def forget_other_threads(self) -> None:
        self._holders &= {threading.get_ident()}
        self._restore_if_free()


BLAS_THREADS = _BlasThreads()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=BLAS_THREADS.forget_other_threads)
