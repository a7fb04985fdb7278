"""Compiled kernels on disk, one file each, in a folder that is named after all kernel sources.

Numba's own cache misses a change to a callee in another file, and its index can point to a file that was never
written. Here a name says what a file holds, so no file can be stale, and a failed read or write only costs compiling.
"""

import functools
import hashlib
import logging
import os
import pickle
import shutil
import sys
import time
import uuid
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
from numba.core import caching, compiler_lock, serialize

NOTICES = logging.getLogger("fns.compiling")
_PACKAGE = Path(__file__).parents[1]
# Folders of other sources may serve another installation, so they are kept for a while.
_KEPT_SECONDS = 7 * 86400


def sources_digest(package: Path) -> str:
    """Of every file that is in `kernels` or defines a kernel, and of the compiler."""
    digest = hashlib.sha256(f"{numba.__version__} {sys.implementation.cache_tag}".encode())
    for path in sorted(package.rglob("*.py")):
        source = path.read_bytes()
        if path.parent.name == "kernels" or b"\n@jit" in source:
            digest.update(path.relative_to(package).as_posix().encode() + source)
    return digest.hexdigest()[:16]


@functools.cache
def _folders() -> list[Path]:
    """In the order in which they are tried. One that cannot be written to can still be read."""
    user = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    chosen = os.environ.get("NUMBA_CACHE_DIR")
    roots = [Path(chosen)] if chosen else [_PACKAGE / "kernels" / "__pycache__", Path(user, "fns")]
    name = f"kernels-{sources_digest(_PACKAGE)}"
    return [root / name for root in roots]


def _make(folder: Path) -> None:
    if not folder.is_dir():
        folder.mkdir(parents=True, exist_ok=True)
        for other in folder.parent.glob("kernels-" + "[0-9a-f]" * 16):
            if time.time() - other.stat().st_mtime > _KEPT_SECONDS:
                shutil.rmtree(other, ignore_errors=True)


def _write(path: Path, contents: bytes) -> None:
    _make(path.parent)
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


class KernelCache(caching.NullCache):
    def __init__(self, function: Any) -> None:
        self._name = f"{function.__module__}.{function.__qualname__}"

    def _paths(self, signature: Any, codegen: Any) -> list[Path]:
        key = hashlib.sha256(repr((signature, codegen.magic_tuple())).encode()).hexdigest()[:24]
        return [folder / f"{self._name}-{key}.nbc" for folder in _folders()]

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        target_context.refresh()
        for path in self._paths(sig, target_context.codegen()):
            if contents := _read(path):
                return numba.core.compiler.CompileResult._rebuild(target_context, *pickle.loads(contents))
        _tell_once()
        return None

    def save_overload(self, sig: Any, data: Any) -> None:
        if data.library.has_dynamic_globals:
            return
        contents = serialize.dumps(data._reduce())
        for path in self._paths(sig, data.codegen):
            with suppress(OSError):  # a full disk, a quota or a read-only folder
                return _write(path, contents)


def cached(dispatcher: Any) -> Any:
    """The kernel with this cache. Should Numba drop the hooks that it needs, kernels are compiled in each process."""
    if hasattr(dispatcher, "_cache") and hasattr(numba.core.compiler.CompileResult, "_rebuild"):
        dispatcher._cache = KernelCache(dispatcher.py_func)
    return dispatcher


if hasattr(os, "register_at_fork"):
    # A child that is forked in the middle of a compilation would wait for that to end, for ever. The lock under
    # Numba's wrapper is used, because the wrapper also reports to listeners.
    _compiling = getattr(compiler_lock.global_compiler_lock, "_lock", compiler_lock.global_compiler_lock)
    os.register_at_fork(
        before=_compiling.acquire, after_in_parent=_compiling.release, after_in_child=_compiling.release
    )
