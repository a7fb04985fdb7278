"""PETSc's binary files: big-endian objects one after another, each opening with the number of its class."""

from pathlib import Path
from typing import Any

import numpy as np

from fns.errors import InputError
from fns.formats.entries import assembled, owners, require_room
from fns.formats.limits import require_fits

_MATRIX = 1211216  # PETSc's class ids
_VECTOR = 1211214
_INDEX_SET = 1211218
_DENSE = -1


def integer_type(magic: bytes) -> str | None:
    """Return the type of the file's integers, or None if it is not PETSc's."""
    widths = (width for width in (4, 8) if int.from_bytes(magic[:width]) in (_MATRIX, _VECTOR, _INDEX_SET))
    return next((f">i{width}" for width in widths), None)


class _Mismatch(Exception):
    """Raised when the objects would not fill the file with numbers of this type."""


def _objects(data: bytes, integer: str, number: str) -> list[tuple[int, tuple[Any, ...]]]:
    position = 0
    found: list[tuple[int, tuple[Any, ...]]] = []

    def take(kind: str, count: int) -> Any:
        nonlocal position
        start, position = position, position + count * np.dtype(kind).itemsize
        if count < 0 or position > len(data):
            raise _Mismatch
        return np.frombuffer(data, kind, count, start)

    while position < len(data):
        if (kind := int(take(integer, 1)[0])) == _MATRIX:
            rows, columns, count = take(integer, 3).tolist()
            if not found:
                require_room(rows, columns, rows * columns if count == _DENSE else count)
            parts = () if count == _DENSE else (take(integer, rows), take(integer, count))
            found.append((kind, ((rows, columns), take(number, rows * columns if count == _DENSE else count), *parts)))
        elif kind in (_VECTOR, _INDEX_SET):
            found.append((kind, (take(number if kind == _VECTOR else integer, int(take(integer, 1)[0])),)))
        else:
            raise _Mismatch
    return found


def _matrix(shape: tuple[int, int], values: Any, lengths: Any = None, columns: Any = None) -> Any:
    if lengths is None:
        return _native(values).reshape(shape)
    rows = owners(np.r_[0, lengths.astype(np.int64).cumsum()], len(values))
    return assembled(_native(values), rows, columns.astype(np.int64), shape)


def _native(values: Any) -> Any:
    return values.astype(complex if values.dtype.kind == "c" else float)


def read_petsc(path: Path, integer: str) -> dict[str, Any]:
    """Return the first matrix as A and the first vector as b."""
    require_fits(path.stat().st_size, "the file")
    data = path.read_bytes()
    # The file does not say whether its numbers are real. Single precision is not tried: a cut file would pass for it.
    for number in (">f8", ">c16"):
        try:
            objects = dict(reversed(_objects(data, integer, number)))
        except _Mismatch:
            continue
        variables = {"A": _matrix(*objects[_MATRIX])} if _MATRIX in objects else {}
        return variables | ({"b": _native(*objects[_VECTOR])} if _VECTOR in objects else {})
    raise InputError("it is a PETSc file that is truncated, or not in double precision; write it again")
