"""Matrix Market files. SciPy's reader stops at a comma or a Fortran exponent without a word, so this one is strict."""

from typing import Any

import numpy as np

from fns.errors import InputError, require
from fns.formats.entries import MIRRORS, assembled, require_room
from fns.formats.text import plain_exponents
from fns.runtime.compiling import Array

_VALUES_PER_ENTRY = {"real": 1, "double": 1, "integer": 1, "complex": 2}


def find_banner(lines: list[str]) -> int | None:
    return next(
        (i for i, line in enumerate(lines[:20]) if line.strip().lower().lstrip("%").startswith("matrixmarket")), None
    )


def _table(numbered: list[tuple[int, str]], width: int) -> Array:
    if not numbered:
        return np.empty((0, width))
    text = plain_exponents("\n".join(line for _, line in numbered))
    # With the count of fields fixed, a comma inside one can only be a decimal comma.
    lines = (text if "." in text else text.replace(",", ".")).replace(";", " ").split("\n")
    try:
        table = np.loadtxt(lines, ndmin=2, comments="%")
        if table.shape[1] == width:
            return table
    except ValueError:
        pass
    for (number, original), line in zip(numbered, lines, strict=True):
        try:
            if np.loadtxt([line], ndmin=1, comments="%").size != width:
                raise ValueError
        except ValueError:
            raise InputError(
                f"line {number} should be {width} number(s) separated by spaces, but is {original[:80]!r}"
            ) from None
    raise InputError("its entries cannot be read as numbers")


def read_market(lines: list[str], start: int) -> Any:
    """Return a COO array for the coordinate layout, a dense one for the array layout. The banner is line `start`."""
    words = lines[start].lower().split()
    layout, field, symmetry = ([*words[2:5], "", "", ""])[:3]
    require(field != "pattern", "it holds only a sparsity pattern, with no values; export the matrix with its entries")
    known = layout in ("coordinate", "array") and field in _VALUES_PER_ENTRY and symmetry in ("general", *MIRRORS)
    require(known, f"line {start + 1} should read like '%%MatrixMarket matrix coordinate real general'")
    sparse = layout == "coordinate"
    body = [
        (i, text)
        for i, line in enumerate(lines[start + 1 :], start + 2)
        if (text := line.strip()) and text[0] not in "%#"
    ]
    require(body, "it is truncated: the line of sizes is missing")
    sizes = _table(body[:1], 2 + sparse)[0]
    require(
        (np.isfinite(sizes) & (sizes >= 0) & (sizes == sizes.round())).all(),
        f"line {body[0][0]} should hold whole sizes",
    )
    rows, columns = int(sizes[0]), int(sizes[1])
    require(symmetry == "general" or rows == columns, f"it is marked {symmetry} but is {rows}×{columns}")
    skew = symmetry == "skew-symmetric"
    count = int(sizes[2]) if sparse else rows * columns if symmetry == "general" else rows * (rows + 1 - 2 * skew) // 2
    require_room(rows, columns, count)
    require(
        len(body) - 1 == count,
        f"its header promises {count} entries, but it has {len(body) - 1}; it is truncated or was edited",
    )

    table = _table(body[1:], 2 * sparse + _VALUES_PER_ENTRY[field])
    values = table[:, -2] + 1j * table[:, -1] if field == "complex" else table[:, -1]
    if sparse:
        indices = table[:, :2]
        bad = ~((indices >= 1) & (indices <= (rows, columns)) & (indices == indices.round())).all(1)
        require(
            not bad.any(),
            f"line {body[1:][bad.argmax()][0] if bad.any() else 0} has an index outside 1…{rows} × 1…{columns}",
        )
        i, j = indices.T.astype(np.int64) - 1
    elif symmetry == "general":
        return values.reshape(columns, rows).T
    else:
        j, i = np.triu_indices(rows, skew)
    return assembled(values, i, j, (rows, columns), symmetry)
