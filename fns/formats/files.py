"""Reading matrices and vectors by what a file holds, and writing solutions by the name asked for."""

import math
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse

from fns.errors import InputError, require
from fns.formats import petsc
from fns.formats.atomic import replacing
from fns.formats.delimited import read_table
from fns.formats.harwell_boeing import find_type_line, read_harwell_boeing
from fns.formats.limits import require_fits
from fns.formats.market import find_banner, read_market
from fns.formats.matlab import read_mat
from fns.formats.numpy_files import read_npy, read_npz
from fns.formats.octave import read_octave
from fns.formats.text import read_lines
from fns.formats.triplets import read_triplets
from fns.formats.variables import Variable, Variables, loaded, pick
from fns.runtime.compiling import Array

OUTPUT_SUFFIXES = (".npy", ".txt", ".csv", ".mtx", ".mat")
_ROW_NUMBERS = "its first column looks like row numbers; choose the right one with --column 2"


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


def is_matlab(path: Path) -> bool:
    with path.open("rb") as file:
        header = file.read(128)
    has_version = header[124:] in (b"\x00\x01IM", b"\x01\x00MI", b"\x00\x02IM", b"\x02\x00MI")
    has_title = header.startswith(b"MATLAB") and b"MAT-file" in header and b"\n" not in header[:116]
    return has_version or has_title or (path.suffix.lower() == ".mat" and _is_version_4(header[:8]))


def is_in_column_order(path: Path) -> bool:
    """Return whether a field in this file is flattened as MATLAB and Octave do it."""
    with path.open("rb") as file:
        return is_matlab(path) or bool(re.search(rb"(?m)^[#%] *type: ", file.read(1024)))


def _is_version_4(magic: bytes) -> bool:
    """Such files open with a code below 5000 and have no mark of their own."""
    return len(magic) == 8 and min(int.from_bytes(magic[:4], order) for order in ("little", "big")) < 5000  # type: ignore[arg-type]


def _variables(path: Path, read_text: Callable[[list[str]], Any]) -> Variables:
    """`read_text` is for text that does not say what it is."""
    with path.open("rb") as file:
        magic = file.read(8)
    if magic.startswith(b"\x93NUMPY"):
        return loaded({"array": read_npy(path)})
    if magic.startswith(b"PK\x03\x04"):
        return read_npz(path)
    if integer := petsc.integer_type(magic):
        return loaded(petsc.read_petsc(path, integer))
    if is_matlab(path):
        return read_mat(path)
    lines = read_lines(path)
    if (banner := find_banner(lines)) is not None:
        return loaded({"array": read_market(lines, banner)})
    if (type_line := find_type_line(lines)) is not None:
        return loaded(read_harwell_boeing(lines, type_line))
    if variables := read_octave(lines):
        return variables
    return loaded({"array": read_text(lines)})


def _dense(values: Any) -> Array:
    require(values.dtype.kind in "biufc", f"it holds values of type {values.dtype}, not numbers")
    if not scipy.sparse.issparse(values):
        return values
    require_fits(8.0 * values.shape[0] * values.shape[1], f"a dense array of shape {values.shape}")
    return values.toarray()


def read_system(
    path: Path, with_b: bool = True, decimal: str | None = None, name: str | None = None
) -> tuple[Any, Array | None]:
    """Return A, or the variable of that `name`, and the b that is stored beside it, if any is and is wanted."""
    with _naming(path):
        variables = _variables(path, lambda lines: read_triplets(lines, decimal))
        require(name is None or name in variables, f"it has no numeric variable {name!r}, only {sorted(variables)}")
        A = pick(variables, name or "A", lambda variable: variable.is_square, " or give --variable")
        require(A.dtype.kind in "biufc", f"it holds values of type {A.dtype}, not numbers")
        if scipy.sparse.issparse(A) and A.shape[0] == A.shape[1]:
            require(A.nnz >= A.shape[0], f"it has {A.shape[0]} rows but only {A.nnz} entries, so some row is empty")
        stored = _stored_b(variables, A.shape[0]) if with_b and A.ndim == 2 else None
        return A, None if stored is None else _dense(stored.load())


def _stored_b(variables: Variables, rows: int) -> Variable | None:
    """Return the variable b. Names such as B often mean something else, so they need one value per row."""
    if "b" not in variables:
        others = (variables[name] for name in ("B", "rhs", "RHS") if name in variables)
        return next((other for other in others if math.prod(other.shape) == rows), None)
    b = variables["b"]
    if b.fits_as_b(rows):
        return b
    misfit = f"its b has shape {b.shape}, but A has {rows} rows; give the right-hand side as a file of its own"
    require(math.prod(b.shape) == 1 or b.is_square, misfit)
    return None


def read_array(path: Path, decimal: str | None = None, column: int | None = None, rows: int | None = None) -> Array:
    """Return a dense array: a right-hand side for that many `rows`, or a field of coefficients.

    `column` counts from 1.
    """
    from_text = []

    def read_text(lines: list[str]) -> Array:
        from_text.append(True)
        return read_table(lines, decimal, column, rows)

    def suits(variable: Variable) -> bool:
        return variable.fits_as_b(rows) if rows else not variable.is_square and max(variable.shape, default=0) > 1

    with _naming(path):
        values = _dense(pick(_variables(path, read_text), "b", suits))
        if not from_text:
            return one_column(values, column)
        require(not (rows and _starts_with_row_numbers(values, rows)), _ROW_NUMBERS)
        return values


def _starts_with_row_numbers(table: Array, rows: int) -> bool:
    """Only text gets an index column, from pandas or a spreadsheet."""
    is_list = table.size != rows and len(table) > 2
    return is_list and table[0, 0] in (0, 1) and bool((np.diff(table[:, 0]) == 1).all())


def one_column(values: Array, column: int | None) -> Array:
    if column is None:
        return values
    table = values.reshape(-1, 1) if values.ndim == 1 else values
    require(table.ndim == 2 and 1 <= column <= table.shape[1], f"RHS of shape {values.shape} has no column {column}")
    return table[:, column - 1 : column]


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
