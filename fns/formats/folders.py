"""A folder of matrix files, each with the right-hand sides that are kept in it or beside it."""

import functools
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from fns.errors import require
from fns.formats.files import is_in_column_order, read_array, read_system
from fns.kernels.compiling import Array

MATRIX_SUFFIXES = (".mtx", ".mtx.gz", ".npz", ".mat")
_VECTOR_SUFFIXES = (*MATRIX_SUFFIXES, ".npy", ".csv", ".txt")
_MARKS_A_SOURCE, _MARKS_A_MATRIX = re.compile(r"b|f|rhs|source|load"), re.compile(r"a|k|matrix|mat|lhs")


@dataclass(frozen=True)
class StoredSystem:
    """`b` is (unknowns, columns), and comes from the files `sources`."""

    A: Any
    b: list[Array]
    sources: list[str]


def _words(path: Path) -> list[str]:
    stem = re.sub(r"\.\w+(\.gz)?$", "", path.name.lower())
    return re.findall(r"[^\W\d_]+|\d+", stem)


def _without(pattern: re.Pattern[str], words: list[str]) -> list[str]:
    return [word for word in words if not pattern.fullmatch(word)]


def _belongs(source: Path, matrix: Path) -> int:
    """2 for case3_b beside case3, b_3 beside A_3 or case_rhs1 beside case; 1 for a b that serves all; otherwise 0."""
    words, own = _words(source), _words(matrix)
    marks = [k for k, word in enumerate(words) if _MARKS_A_SOURCE.fullmatch(word)]
    for k in marks:
        numbered = k == len(words) - 2 and k > 0 and words[-1].isdigit()
        for rest in (words[:k] + words[k + 1 :], *[words[:k]] * numbered):
            if rest in (own, _without(_MARKS_A_MATRIX, own)):
                return 2
    return int(len(words) == len(marks) == 1)


@functools.lru_cache(maxsize=256)
def _read(path: Path, modified: int) -> tuple[Any, Array | None] | None:
    """None for a file that holds no square matrix."""
    A, b = read_system(path)
    return (A, b) if A.ndim == 2 and A.shape[0] == A.shape[1] > 1 else None


def _columns(values: Array, rows: int, path: Path) -> list[Array]:
    if values.size == rows:
        return [values.ravel("F" if is_in_column_order(path) else "C")]
    require(values.ndim == 2 and len(values) == rows, f"{path} has shape {values.shape}, and its matrix {rows} rows")
    return list(values.T)


def read_folder(folder: Path) -> tuple[dict[str, StoredSystem], list[str]]:
    """The systems by file name, and the names of the files of vectors that belong to no matrix."""
    files = sorted(file for file in folder.iterdir() if file.name.lower().endswith(_VECTOR_SUFFIXES))
    candidates = [file for file in files if file.name.lower().endswith(MATRIX_SUFFIXES)]
    # A square table, or an .npz with one vector, is told from a matrix by its name.
    named = {file for file in candidates if any(_belongs(file, other) == 2 for other in candidates if other != file)}
    matrices = {file: own for file in candidates if file not in named and (own := _read(file, file.stat().st_mtime_ns))}
    others, used, systems = [file for file in files if file not in matrices], set(), {}
    for file, (A, stored) in matrices.items():
        fits = {other: _belongs(other, file) for other in others}
        least = max([1 if stored is None else 2, *fits.values()])
        beside = [other for other, fit in fits.items() if fit >= least]
        tables: dict[Path, Any] = {other: read_array(other, rows=A.shape[0]) for other in beside} or {file: stored}
        columns = [own for path, b in tables.items() if b is not None for own in _columns(b, A.shape[0], path)]
        systems[file.name] = StoredSystem(A, columns, [path.name for path in tables if columns])
        used.update(beside)
    return systems, [file.name for file in others if file not in used]
