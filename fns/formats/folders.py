"""A folder of matrix files, each with the right-hand sides that are kept in it or beside it."""

import re
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from fns.errors import require
from fns.formats.files import is_in_column_order, read_array, read_system
from fns.runtime.compiling import Array

MATRIX_SUFFIXES = (".mtx", ".mtx.gz", ".npz", ".mat")
_VECTOR_SUFFIXES = (*MATRIX_SUFFIXES, ".npy", ".csv", ".txt")
_MARKS_A_SOURCE = re.compile(r"b|f|rhs|source|load")
_MARKS_A_MATRIX = re.compile(r"a|k|matrix|mat|lhs")


@dataclass(frozen=True)
class StoredSystem:
    """A system as read from files. `b` is (unknowns, columns), and comes from the files `sources`."""

    A: Any
    b: list[Array]
    sources: list[str]


def _words(path: Path) -> list[str]:
    stem = re.sub(r"\.\w+(\.gz)?$", "", path.name.lower())
    return re.findall(r"[^\W\d_]+|\d+", stem)


def _without(pattern: re.Pattern[str], words: list[str]) -> list[str]:
    return [word for word in words if not pattern.fullmatch(word)]


def _owners(source: Path) -> set[tuple[str, ...]]:
    """Return the names of the matrices that it would belong to: case3 for case3_b, 3 for b_3, or case for case_rhs1."""
    words, names = _words(source), set()
    for k in (k for k, word in enumerate(words) if _MARKS_A_SOURCE.fullmatch(word)):
        names.add((*words[:k], *words[k + 1 :]))
        if 0 < k == len(words) - 2 and words[-1].isdigit():
            names.add(tuple(words[:k]))
    return names


def _names(matrix: Path) -> set[tuple[str, ...]]:
    return {tuple(words := _words(matrix)), tuple(_without(_MARKS_A_MATRIX, words))}


def _by_name(files: list[Path], names_of: Callable[[Path], set[tuple[str, ...]]]) -> dict[tuple[str, ...], set[Path]]:
    found = defaultdict(set)
    for file in files:
        for name in names_of(file):
            found[name].add(file)
    return found


def _read(path: Path) -> tuple[Any, Array | None] | None:
    """Return the system, or None for a file that holds no square matrix."""
    A, b = read_system(path)
    return (A, b) if A.ndim == 2 and A.shape[0] == A.shape[1] > 1 else None


def _columns(values: Array, rows: int, path: Path) -> list[Array]:
    if values.size == rows:
        return [values.ravel("F" if is_in_column_order(path) else "C")]
    require(values.ndim == 2 and len(values) == rows, f"{path} has shape {values.shape}, and its matrix {rows} rows")
    return list(values.T)


def files_of(folder: Path) -> list[Path]:
    return sorted(file for file in folder.iterdir() if file.name.lower().endswith(_VECTOR_SUFFIXES))


def read_folder(files: list[Path]) -> tuple[dict[str, StoredSystem], list[str]]:
    """Return the systems by file name, and the names of the files of vectors that belong to no matrix."""
    candidates = [file for file in files if file.name.lower().endswith(MATRIX_SUFFIXES)]
    # A square table, or an .npz with one vector, is told from a matrix by its name.
    called = _by_name(candidates, _names)
    named = {file for file in candidates if any(called[name] - {file} for name in _owners(file))}
    matrices = {file: contents for file in candidates if file not in named and (contents := _read(file))}
    others, used, systems = [file for file in files if file not in matrices], set(), {}
    sources = _by_name(others, _owners)
    for file, (A, stored) in matrices.items():
        beside = sorted({other for name in _names(file) for other in sources[name]})
        if not beside and stored is None:
            beside = sorted(sources[()])  # one b that serves all
        tables: dict[Path, Any] = {other: read_array(other, rows=A.shape[0]) for other in beside} or {file: stored}
        columns = [column for path, b in tables.items() if b is not None for column in _columns(b, A.shape[0], path)]
        systems[file.name] = StoredSystem(A, columns, [path.name for path in tables if columns])
        used.update(beside)
    return systems, [file.name for file in others if file not in used]
