"""Compiled kernels on disk, one file each, in a folder that is named after all kernel sources.

Numba's own cache misses a change to a callee in another file, and its index can point to a file that was never
written. Here a name says what a file holds, so no file can be stale, and a failed read or write only costs compiling.
Nothing is ever deleted, because another installation may be reading it.
"""

import functools
import hashlib
import logging
import os
import pickle
import sys
import uuid
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba

NOTICES = logging.getLogger("fns.compiling")
# What the use of a private name raises once Numba has moved or changed it.
CHANGED_INTERNALS = (ImportError, AttributeError, TypeError)
_PACKAGE = Path(__file__).parents[1]


def sources_digest(package: Path) -> str:
    """Hash the compiler's version, and every file that defines a kernel or is in `kernels` or `runtime`."""
    digest = hashlib.sha256(f"{numba.__version__} {sys.implementation.cache_tag}".encode())
    for path in sorted(package.rglob("*.py")):
        source = path.read_bytes()
        if path.parent.name in ("kernels", "runtime") or b"\n@jit" in source:
            digest.update(path.relative_to(package).as_posix().encode() + source)
    return digest.hexdigest()[:16]


@functools.cache
def _folders() -> list[Path]:
    """Return them in the order in which they are tried. One that cannot be written to can still be read."""
    user = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    chosen = os.environ.get("NUMBA_CACHE_DIR")
    roots = [Path(chosen)] if chosen else [_PACKAGE / "kernels" / "__pycache__", Path(user, "fns")]
    name = f"kernels-{sources_digest(_PACKAGE)}"
    return [root / name for root in roots]


def _write(path: Path, contents: bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_suffix(f".{uuid.uuid4().hex}")
    try:
        partial.write_bytes(hashlib.sha256(contents).digest() + contents)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def _read(path: Path) -> bytes | None:
    with suppress(OSError):
        stored = path.read_bytes()
        if hashlib.sha256(stored[32:]).digest() == stored[:32]:
            return stored[32:]
    return None


def writable_folder() -> Path | None:
    for folder in _folders():
        with suppress(OSError):
            _write(probe := folder / f"probe-{uuid.uuid4().hex}", b"")
            probe.unlink()
            return folder
    return None


@functools.cache
def _tell_once() -> None:
    NOTICES.warning("fns is compiling kernels for this kind of system, once; `fns-compile` does so for all kinds")


class KernelCache:
    """A cache that replaces a dispatcher's own, through Numba's internals. Where those fail, nothing is cached."""

    def __init__(self, function: Any, replaced: Any) -> None:
        self._name, self._replaced = f"{function.__module__}.{function.__qualname__}", replaced

    def __getattr__(self, name: str) -> Any:
        return getattr(self._replaced, name)

    def _paths(self, signature: Any, codegen: Any) -> list[Path]:
        key = hashlib.sha256(repr((signature, codegen.magic_tuple())).encode()).hexdigest()[:24]
        return [folder / f"{self._name}-{key}.nbc" for folder in _folders()]

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        with suppress(*CHANGED_INTERNALS):
            from numba.core.compiler import CompileResult

            target_context.refresh()
            for path in self._paths(sig, target_context.codegen()):
                if contents := _read(path):
                    return CompileResult._rebuild(target_context, *pickle.loads(contents))
        _tell_once()
        return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(*CHANGED_INTERNALS):
            from numba.core.serialize import dumps

            if data.library.has_dynamic_globals:
                return
            contents = dumps(data._reduce())
            for path in self._paths(sig, data.codegen):
                with suppress(OSError):  # a full disk, a quota or a read-only folder
                    return _write(path, contents)


def cached(dispatcher: Any) -> Any:
    """Give a kernel this cache."""
    with suppress(*CHANGED_INTERNALS):
        dispatcher._cache = KernelCache(dispatcher.py_func, dispatcher._cache)
    return dispatcher


# A child that is forked in the middle of a compilation would wait for that to end, for ever. The lock under Numba's
# wrapper is used, because the wrapper also reports to listeners.
with suppress(*CHANGED_INTERNALS):
    from numba.core.compiler_lock import global_compiler_lock

    _compiling = global_compiler_lock._lock
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(
            before=_compiling.acquire, after_in_parent=_compiling.release, after_in_child=_compiling.release
        )
