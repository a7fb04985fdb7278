"""Text with a row, a column and a value (or its two parts) on each line, with or without a line of sizes first."""

import re

import numpy as np
import scipy.sparse

from fns.errors import InputError, require
from fns.formats.column_names import in_standard_order
from fns.formats.delimited import numbered_rows, read_table
from fns.formats.entries import assembled, require_room
from fns.runtime.compiling import Array

_KNOWN = "Matrix Market, Harwell-Boeing, PETSc, .npz, .mat, or lines of row, column and value"


def _sizes(line: str, table: Array) -> tuple[int, int | None] | None:
    """Return (rows, entries) if the first line is "n", "n entries", "n n" or "n n entries", and cannot be an entry."""
    fields = re.findall(r"[^\s,;|\"']+", line)
    if not all(re.fullmatch(r"\+?\d+([.]0*)?|\d[.]\d*[eEdD]\+?\d+", field) for field in fields):
        return None
    numbers = [float(field.lower().replace("d", "e")) for field in fields]
    if len(numbers) > 3 or any(number != round(number) for number in numbers):
        return None
    n, last = int(numbers[0]), int(numbers[-1])
    if len(numbers) < 3:
        return n, None if last == n else last
    if numbers[1] != n or n < table[:, :2].real.max():
        return None
    # Three numbers may also be the last diagonal entry, listed first; then that entry does not come again.
    comes_again = (table[:, :2] == n).all(1).any() or table[:, :2].real.max() < n
    return (n, last) if last == len(table) or table.shape[1] == 4 or (comes_again and last >= n) else None


def _table(lines: list[str], decimal: str | None) -> Array:
    try:  # much the quickest for the usual file
        return np.loadtxt(lines, ndmin=2, comments=("%", "#"))
    except ValueError:
        return read_table(lines, decimal)


def _require_one_table(lines: list[str], numbers: list[int], rows: Array) -> None:
    """Entries that come twice are added, as in assembly. But all rows again, after a comment, are another matrix."""
    for k in np.flatnonzero(np.diff(numbers) > 1).tolist():
        if any(line.lstrip().startswith(("#", "%")) for line in lines[numbers[k] : numbers[k + 1] - 1]):
            second = f"line {numbers[k + 1]} seems to begin a second matrix; save each in a file of its own"
            rows_in_both = np.intersect1d(rows[: k + 1], rows[k + 1 :])
            require(len(rows_in_both) < 0.9 * rows.max(), second)
            return


def read_triplets(lines: list[str], decimal: str | None = None) -> scipy.sparse.coo_array:
    """Indices count from 0 if one of them is 0, and otherwise from 1."""
    lines = in_standard_order(lines)
    rows = numbered_rows(lines)[1]
    require(rows, f"it holds no matrix in a known form: {_KNOWN}")
    (first_line, first), sizes = rows[0], None
    if len(rows) > 1:
        rest = _table([""] * first_line + lines[first_line:], decimal)
        require(rest.shape[1] in (3, 4), f"its lines have {rest.shape[1]} number(s); a matrix must be {_KNOWN}")
        sizes = _sizes(first, rest)
    table = rest if sizes else _table([""] * (first_line - 1) + lines[first_line - 1 :], decimal)
    require(table.shape[1] in (3, 4), f"its lines have {table.shape[1]} number(s); a matrix must be {_KNOWN}")
    indices = table[:, :2].real
    if (bad := ~((table[:, :2] == indices.round()) & (indices >= 0) & np.isfinite(indices)).all(1)).any():
        line, text = rows[bad.argmax() + bool(sizes)]
        raise InputError(f"line {line} ({text[:40]!r}) should start with a row and a column; a matrix must be {_KNOWN}")

    base = min(int(indices.min()), 1)
    n, count = sizes or (int(indices.max()) + 1 - base, None)
    require(indices.max() < n + base, f"line {first_line} ({first[:40]!r}) is neither an entry nor the right sizes")
    require_room(n, n, count or len(table))
    promised = f"line {first_line} promises {count} entries, but it has {len(table)}; it is truncated or was edited"
    require(count in (None, len(table)), promised)
    i, j = indices.T.astype(np.int64) - base
    _require_one_table(lines, [number for number, _ in rows[bool(sizes) :]], i)
    off = i != j
    one_sided = off.any() and ((i[off] < j[off]).all() or (i[off] > j[off]).all())
    require(
        not one_sided,
        "it lists only one triangle, which may be all of A or half of a symmetric A; say which by saving it as "
        "Matrix Market, whose banner ends in general or symmetric",
    )
    whole = sizes or (len(table) >= n and len(np.unique(i)) == len(np.unique(j)) == n)
    require(whole, "some row or column has no entry, so the file is truncated, or A is singular")
    return assembled(table[:, 2] + 1j * table[:, 3] if table.shape[1] == 4 else table[:, 2], i, j, (n, n))
