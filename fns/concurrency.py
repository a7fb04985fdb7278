"""Locks and cached attributes that a fork cannot leave held."""

import functools
import os
import sys
import threading
from typing import TYPE_CHECKING, Any


class ProcessLock:
    """`with lock():` is re-entrant. A forked child gets a new one, because the holder may not exist there."""

    def __init__(self) -> None:
        self._by_process: dict[int, threading.RLock] = {}

    def __call__(self) -> "threading.RLock":
        return self._by_process.setdefault(os.getpid(), threading.RLock())


if TYPE_CHECKING or sys.version_info >= (3, 12):
    cached_property = functools.cached_property
else:

    class cached_property(functools.cached_property):
        """Without the lock that Python 3.11 shares among all instances."""

        def __get__(self, instance: Any, owner: Any = None) -> Any:
            return self if instance is None else vars(instance).setdefault(self.attrname, self.func(instance))
