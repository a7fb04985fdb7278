"""Harwell-Boeing and Rutherford-Boeing files: compressed columns in Fortran's fixed-width fields."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from fns.errors import InputError, require
from fns.formats.entries import assembled, owners, require_room
from fns.formats.limits import require_fits
from fns.kernels.compiling import Array

_TYPE_LINE = re.compile(r"\s*([rcpiq])([suhzr])([ae])(?:\s+\d+){3,4}\s*", re.IGNORECASE)
_FORMAT = re.compile(r"\((?:([+-]?\d+)P,?)?(\d*)\(?(?:([+-]?\d+)P,?)?(?:I|E[SN]?|D|F|G)(\d+)(?:\.(\d+))?(?:E\d+)?\)?\)")
_NUMBER = re.compile(r"([+-]?(?:\d+\.?\d*|\.\d+))(?:[EDQ]\s*([+-]?\s*\d+)|([+-]\d+))?")
_SYMMETRIES = {"s": "symmetric", "h": "hermitian", "z": "skew-symmetric", "u": "general", "r": "general"}


def find_type_line(lines: list[str]) -> int | None:
    filled = [i for i, line in enumerate(lines[:30]) if line.strip()]
    return next((i for i in filled[1:] if _TYPE_LINE.fullmatch(lines[i])), None)


@dataclass(frozen=True)
class _Format:
    per_line: int
    width: int
    decimals: int
    scale: int

    @staticmethod
    def of(text: str) -> "_Format":
        found = _FORMAT.fullmatch(text.upper().replace(" ", ""))
        if found is None or not int(found[4]) or found[2] == "0":
            raise InputError(f"its Fortran format {text[:30]!r} is not like (16I5) or (1P,5E16.8)")
        return _Format(int(found[2] or 1), int(found[4]), int(found[5] or 0), int(found[1] or found[3] or 0))

    def number(self, field: str) -> float:
        """By Fortran's rules: the E may be left out, and the decimal point may be implied."""
        if (found := _NUMBER.fullmatch(field.strip().upper().replace(",", "."))) is None:
            raise ValueError(field)
        exponent = found[2] or found[3]
        return float(f"{found[1]}e{int(exponent.replace(' ', '')) if exponent else -self.scale}") / (
            1 if "." in found[1] or not self.decimals or len(field) != self.width else 10**self.decimals
        )


class _Body:
    def __init__(self, lines: list[tuple[int, str]]) -> None:
        self._lines, self._position = lines, 0

    def read(self, count: int, form: _Format, what: str) -> Array:
        needed = -(-count // form.per_line)
        lines = self._lines[self._position : self._position + needed]
        require(len(lines) == needed, f"it is truncated: it ends before its {count} {what} do; copy it again")
        self._position += needed
        numbers: list[float] = []
        for number, line in lines:
            expected = min(form.per_line, count - len(numbers))
            # Spaces separate the fields if there are enough of them; many programs write wider than they declare.
            fields = line.split()
            if len(fields) != expected or not all(map(_NUMBER.fullmatch, line.upper().replace(",", ".").split())):
                fields = [line[k * form.width : (k + 1) * form.width] for k in range(expected)]
            cut = number == self._lines[-1][0] and form.decimals and _is_cut(fields, lines[0][1].split())
            try:
                if cut:
                    raise ValueError
                numbers += map(form.number, fields)
            except ValueError:
                remedy = "the file is truncated or was edited"
                raise InputError(
                    f"line {number} should hold {expected} {what}, but is {line[:80]!r}; {remedy}"
                ) from None
        return np.array(numbers)


def _is_cut(fields: list[str], earlier: list[str]) -> bool:
    """Whether the file's last number has lost digits of the exponent that the others have."""
    complete = [
        bool(re.search(r"\d[EDQ]?[+\- ]\d\d+$", field.rstrip().upper())) for field in (*earlier[:1], fields[-1])
    ]
    return complete[0] and not complete[-1]


def read_harwell_boeing(lines: list[str], type_line: int) -> dict[str, Any]:
    """A, and b if the file has full right-hand sides."""
    kind, *sizes = lines[type_line].lower().split()
    require(kind[0] not in "pq", "it holds only a sparsity pattern, with no values; export the matrix with its entries")
    require(kind[2] == "a", "it holds element matrices that are not assembled; export the assembled matrix")
    rows, columns, count = map(int, sizes[:3])
    require_room(rows, columns, count)
    rest = [(number, line) for number, line in enumerate(lines[type_line + 1 :], type_line + 2) if line.strip()]
    require(len(rest) > 3, "it is truncated: it ends within its header; copy it again")
    formats = [_Format.of(text) for text in re.findall(r"\((?:[^()]|\([^()]*\))*\)", rest[0][1])]
    require(len(formats) >= 3, f"line {rest[0][0]} should hold the Fortran formats of pointers, indices and values")
    has_sides = rest[1][1].lstrip()[0].isalpha()
    body, parts = _Body(rest[1 + has_sides :]), 2 if kind[0] == "c" else 1

    def values(number: int, form: _Format, what: str) -> Array:
        return body.read(parts * number, form, what).view(complex if parts == 2 else float)

    starts, i = (
        body.read(n, form, what) - 1
        for n, form, what in ((columns + 1, formats[0], "pointers"), (count, formats[1], "indices"))
    )
    entries = values(count, formats[2], "values"), i.astype(np.int64), owners(starts, count)
    variables = {"A": assembled(*entries, (rows, columns), _SYMMETRIES[kind[1]])}
    if not has_sides or not (sides := int(re.findall(r"\d+", rest[1][1] + " 0")[0])):
        return variables
    require(len(formats) > 3, f"line {rest[0][0]} lacks the Fortran format of the right-hand sides")
    require_fits(16.0 * rows * sides, f"the header's {sides} right-hand sides")
    if rest[1][1].lstrip()[0].upper() == "F":
        return {**variables, "b": values(rows * sides, formats[3], "right-hand side values").reshape(sides, rows).T}
    starts = body.read(sides + 1, formats[0], "pointers") - 1
    require_room(rows, sides, count := int(starts[-1]))
    i = body.read(count, formats[1], "indices").astype(np.int64) - 1
    return {**variables, "b": assembled(values(count, formats[3], "values"), i, owners(starts, count), (rows, sides))}
