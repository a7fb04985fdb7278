"""Holding the thread pools of torch and of the BLAS to one thread during a solve.

Their threads spin while they wait. Two such pools on the same cores, or one beside a busy process, make small
operations hundreds of times slower. Each `restore` may be called again, which is how a Ctrl-C inside it is survived.
"""

import ctypes
import functools
import os
import sys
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


class _OpenBlasPool:
    """OpenBLAS's threads spin for 0.1 s after each call, such as the caller's last `norm`, and take our helpers' cores.

    Only ending them stops that. OpenBLAS does so itself before a fork, and starts them again when it needs them.
    """

    def __init__(self, library: Any) -> None:
        self._library, self.end = library, library.dynlib.blas_thread_shutdown_
        names = "blas_server_avail", "blas_cpu_number", "blas_num_threads"
        self.runs, self._count, self._most = (ctypes.c_int.in_dll(library.dynlib, name) for name in names)

    def get_num_threads(self) -> int:
        return self._count.value

    def set_num_threads(self, count: int) -> None:
        if self.runs or count > self._most.value:
            self._library.set_num_threads(count)
        else:
            self._count.value = count  # the call would start the threads


@functools.cache
def _blas_libraries() -> list[Any]:
    def wrapped(library: Any) -> Any:
        if library.internal_api == "openblas" and library.threading_layer == "pthreads":
            with suppress(AttributeError, ValueError):  # not every build exports these names
                return _OpenBlasPool(library)
        return library

    return [wrapped(library) for library in _libraries("blas")]


class _BlasThreads:
    """The setting belongs to the process, so the last solve to end restores what the first one found."""

    def __init__(self) -> None:
        self._lock = ProcessLock()
        self._holders: set[int] = set()
        self._found: list[tuple[Any, int]] = []

    def hold(self, count: int = 1) -> None:
        with self._lock():
            self._holders.add(threading.get_ident())
            self._found = self._found or [(library, library.get_num_threads()) for library in _blas_libraries()]
            for library, _ in self._found:
                library.set_num_threads(count)

    def stop_spinning(self, own_threads: int) -> None:
        """Only if no thread but ours exists, since another could be in the middle of a call."""
        for library, _ in self._found:
            if isinstance(library, _OpenBlasPool) and library.runs and len(sys._current_frames()) == own_threads:
                library.end()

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
