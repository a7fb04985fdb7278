"""Reading matrices and vectors by what a file holds, and writing solutions by the name asked for."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse

from fns.errors import InputError, require
from fns.formats import binary
from fns.formats.atomic import replacing
from fns.formats.delimited import read_table
from fns.formats.limits import require_fits
from fns.formats.market import find_banner, read_market
from fns.formats.text import read_lines
from fns.kernels.compiling import Array

OUTPUT_SUFFIXES = (".npy", ".txt", ".csv", ".mtx", ".mat")


@contextmanager
def _naming(path: Path) -> Iterator[None]:
    require(path.is_file(), f"there is no file at {path}")
    require(path.stat().st_size > 0, f"{path} is empty")
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    except Exception as error:  # each library has its own ways to fail on a damaged file
        raise InputError(f"{path}: it is truncated, damaged or unreadable ({type(error).__name__}: {error})") from error


def _binary_variables(path: Path) -> dict[str, Any] | None:
    with path.open("rb") as file:
        magic = file.read(6)
    if magic == b"\x93NUMPY":
        return {"array": binary.read_npy(path)}
    if magic.startswith(b"PK\x03\x04"):
        return binary.read_npz(path)
    return binary.read_mat(path) if magic == b"MATLAB" or path.suffix.lower() == ".mat" else None


def _is_numeric(value: Any) -> bool:
    return hasattr(value, "dtype") and value.dtype.kind in "biufc"


def _is_square(value: Any) -> bool:
    return value.ndim == 2 and value.shape[0] == value.shape[1] > 1


def _pick(variables: dict[str, Any], name: str, suits: Callable[[Any], bool]) -> Any:
    numeric = {key: value for key, value in variables.items() if _is_numeric(value)}
    if name in numeric:
        return numeric[name]
    candidates = [value for value in numeric.values() if len(numeric) == 1 or suits(value)]
    require(len(candidates) == 1, f"cannot tell which of its variables {sorted(variables)} to use; name it {name}")
    return candidates[0]


def read_matrix(path: Path) -> Any:
    with _naming(path):
        variables = _binary_variables(path)
        A = read_market(read_lines(path)) if variables is None else _pick(variables, "A", _is_square)
        if scipy.sparse.issparse(A) and A.shape[0] == A.shape[1]:
            require(A.nnz >= A.shape[0], f"it has {A.shape[0]} rows but only {A.nnz} entries, so some row is empty")
        return A


def read_array(path: Path, decimal: str | None = None) -> Array:
    """A dense array: a right-hand side or a field of coefficients."""
    with _naming(path):
        variables = _binary_variables(path)
        if variables is not None:
            values = _pick(variables, "b", lambda value: not _is_square(value) and max(value.shape, default=0) > 1)
        else:
            lines = read_lines(path)
            values = read_table(lines, decimal) if find_banner(lines) is None else read_market(lines)
        if scipy.sparse.issparse(values):
            require_fits(8.0 * values.shape[0] * values.shape[1], f"a dense array of shape {values.shape}")
            return values.toarray()
        return values


def write_array(path: Path, x: Array) -> None:
    suffix = path.suffix.lower()
    table = x.reshape(-1, 1) if x.ndim != 2 else x
    with replacing(path) as file:
        if suffix == ".npy":
            np.save(file, x)
        elif suffix == ".mat":
            scipy.io.savemat(file, {"x": x}, oned_as="column")
        elif suffix == ".mtx":
            scipy.io.mmwrite(file, table, precision=17, symmetry="general")
        else:
            delimiter = "," if suffix == ".csv" else " "
            file.writelines(
                (delimiter.join(repr(v).strip("()") for v in row) + "\n").encode() for row in table.tolist()
            )
