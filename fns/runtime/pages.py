"""Work arrays from one reused block of memory.

The C library returns large arrays to the system, and touching fresh pages then takes a quarter of a solve. The block
keeps its pages instead, but lends the unused ones to the system, which takes them only if memory runs short.
"""

import bisect
import functools
import math
import mmap
import threading
import weakref
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray

_BLOCK = 2**29  # bytes of address space in the arena
_HUGE_PAGE = 2**21  # bytes
_SMALLEST = 2**17  # bytes; smaller arrays come from NumPy
_PAGE = 4096  # lengths are rounded up to this many bytes
_STAGGER = 320  # and this is added, so that equal arrays do not compete for the same cache lines


class Arena:
    """A first-fit allocator. An array's range comes back when its last view is dropped, in any thread."""

    def __init__(self, size: int) -> None:
        self._memory = mmap.mmap(-1, size, mmap.MAP_PRIVATE)
        self._address = np.frombuffer(self._memory, np.uint8).ctypes.data
        self._free, self._touched = [(0, size)], 0
        self._taken: dict[int, tuple[int, int, object]] = {}
        self._returned: list[object] = []
        self._lock = threading.Lock()
        self._advise("MADV_HUGEPAGE", 0, size)

    def _advise(self, advice: str, start: int, end: int) -> None:
        # Whole huge pages only, because advice on a part of one would split it.
        start, end = start + -(self._address + start) % _HUGE_PAGE, end - (self._address + end) % _HUGE_PAGE
        if start < end:
            with suppress(AttributeError, OSError):  # not on every system
                self._memory.madvise(getattr(mmap, advice), start, end - start)

    def _collect(self) -> None:
        while self._returned:
            if not (taken := self._taken.pop(id(self._returned.pop()), None)):
                continue  # Ctrl-C came before the array was noted
            start, end, _ = taken
            index = bisect.bisect(self._free, (start, end))
            if index < len(self._free) and self._free[index][0] == end:
                end = self._free.pop(index)[1]
            if index and self._free[index - 1][1] == start:
                start = self._free.pop(index := index - 1)[0]
            self._free.insert(index, (start, end))

    def take(self, size: int) -> NDArray[np.uint8] | None:
        """Return None if there is no room. It never waits, so a lock that a fork left held does no harm."""
        if not self._lock.acquire(blocking=False):
            return None
        try:
            self._collect()
            length = size + -size % _PAGE + _STAGGER
            for index, (start, end) in enumerate(self._free):
                if end - start >= length:
                    self._free[index : index + 1] = [(start + length, end)] * (end - start > length)
                    self._touched = max(self._touched, start + length)
                    array = np.frombuffer(self._memory, np.uint8, size, start)
                    watcher = weakref.ref(array, self._returned.append)
                    self._taken[id(watcher)] = start, start + length, watcher
                    return array
            return None
        finally:
            self._lock.release()

    def lend(self) -> None:
        if self._touched > 4 * _HUGE_PAGE and self._lock.acquire(blocking=False):
            try:
                self._collect()
                for start, end in self._free:
                    self._advise("MADV_FREE", start, min(end, self._touched + _HUGE_PAGE))
            finally:
                self._lock.release()


@functools.cache
def _arena() -> Arena | None:
    try:
        return Arena(_BLOCK)
    except (AttributeError, OSError):  # Windows, or a limit on address space
        return None


def empty(shape: int | Sequence[int], dtype: Any = float) -> NDArray[Any]:
    size = np.dtype(dtype).itemsize * int(math.prod(shape) if isinstance(shape, tuple | list) else shape)  # type: ignore[arg-type]
    if size >= _SMALLEST and (arena := _arena()) and (array := arena.take(size)) is not None:
        return array.view(dtype).reshape(shape)
    return np.empty(shape, dtype)


def zeros(shape: int | Sequence[int], dtype: Any = float) -> NDArray[Any]:
    array = empty(shape, dtype)
    array.fill(0)
    return array


def lend_unused() -> None:
    if arena := _arena():
        arena.lend()


def copy(array: NDArray[Any]) -> NDArray[Any]:
    out = empty(array.shape, array.dtype)
    out[...] = array
    return out
