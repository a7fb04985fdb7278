"""Harwell-Boeing and Rutherford-Boeing files: compressed columns in Fortran's fixed-width fields."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from fns.errors import InputError, require
from fns.formats.entries import assembled, owners, require_room
from fns.formats.limits import require_fits
from fns.runtime.compiling import Array

_TYPE_LINE = re.compile(r"\s*([rcpiq])([suhzr])([ae])(?:\s+\d+){3,4}\s*", re.IGNORECASE)
_DESCRIPTOR = re.compile(r"([+-]?\d+)P|(\d*)X|(\d*)(I|E[SN]?|D|F|G)(\d+)(?:\.(\d+))?(?:E\d+)?|,")
_GROUP = re.compile(r"(\d*)\(([^()]*)\)")
_LONGEST_LINE = 10_000
_NUMBER = re.compile(r"([+-]?(?:\d+\.?\d*|\.\d+))(?:[EDQ]\s*([+-]?\s*\d+)|([+-]\d+))?")
_SYMMETRIES = {"s": "symmetric", "h": "hermitian", "z": "skew-symmetric", "u": "general", "r": "general"}


def find_type_line(lines: list[str]) -> int | None:
    filled = [i for i, line in enumerate(lines[:30]) if line.strip()]
    return next((i for i in filled[1:] if _TYPE_LINE.fullmatch(lines[i])), None)


@dataclass(frozen=True)
class _Field:
    """One Fortran field: its columns on the line, the digits after an implied point, and the scale factor P."""

    start: int
    width: int
    decimals: int
    scale: int
    letter: str

    def number(self, text: str, implied_point: bool) -> float:
        """Read a number by Fortran's rules: the E may be left out, and the decimal point may be implied."""
        if (found := _NUMBER.fullmatch(text.strip().upper().replace(",", "."))) is None:
            raise ValueError(text)
        exponent = found[2] or found[3]
        shift = self.decimals if implied_point and "." not in found[1] else 0
        return float(f"{found[1]}e{(int(exponent.replace(' ', '')) if exponent else -self.scale) - shift}")


def _fields_of(form: str) -> list[_Field]:
    """Return the fields of one line of a format such as (16I5), (1P,5E16.8) or (4(1X,E19.12))."""
    refusal = f"its Fortran format {form[:30]!r} is not like (16I5) or (1P,5E16.8)"
    text = form.upper().replace(" ", "")
    require(all(int(count) <= _LONGEST_LINE for count in re.findall(r"\d+", text)), refusal)
    while (group := _GROUP.search(text)) and len(text) < _LONGEST_LINE:
        text = text[: group.start()] + f",{group[2]}," * int(group[1] or 1) + text[group.end() :]
    require(not _DESCRIPTOR.sub("", text), refusal)
    fields, place, scale = [], 0, 0
    for factor, skipped, repeats, letter, width, decimals in (found.groups() for found in _DESCRIPTOR.finditer(text)):
        scale = scale if factor is None else int(factor)
        place += 0 if skipped is None else int(skipped or 1)
        for _ in range(int(repeats or 1) if letter and place < _LONGEST_LINE else 0):
            is_real = letter != "I"
            digits, exponent = (int(decimals or 0), scale) if is_real else (0, 0)
            fields.append(_Field(place, int(width), digits, exponent, letter))
            place += int(width)
    require(fields and all(field.width for field in fields), refusal)
    return fields


def _texts(line: str, fields: list[_Field]) -> tuple[list[str], bool]:
    """Return the text of each field, and whether the line keeps to the format's columns.

    Many programs write wider than they declare, so spaces separate the fields if there are enough of them.
    """
    fixed, words = [line[field.start : field.start + field.width] for field in fields], line.split()
    if len(words) != len(fields) or not all(map(_NUMBER.fullmatch, line.upper().replace(",", ".").split())):
        return fixed, True
    return words, [text.strip() for text in fixed] == words and len(line.rstrip()) == fields[-1].start + fields[
        -1
    ].width


class _Body:
    def __init__(self, lines: list[tuple[int, str]]) -> None:
        self._lines, self._position = lines, 0

    def read(self, count: int, form: list[_Field], what: str) -> Array:
        needed = -(-count // len(form))
        lines = self._lines[self._position : self._position + needed]
        require(len(lines) == needed, f"it is truncated: it ends before its {count} {what} do; copy it again")
        self._position += needed
        rows = [_texts(line, form[: count - k * len(form)]) for k, (_, line) in enumerate(lines)]
        # A program that ignores the columns means whole numbers where it writes no point.
        implied_point = all(in_columns for _, in_columns in rows)
        numbers: list[float] = []
        for (number, line), (texts, _) in zip(lines, rows, strict=True):
            expected = len(texts)
            # G editing leaves out the exponent of a number near one.
            has_exponent = form[0].decimals and (form[0].letter != "G" or "E" in texts[-1].upper())
            cut = number == self._lines[-1][0] and has_exponent and _is_cut(texts, lines[0][1].split())
            try:
                if cut:
                    raise ValueError
                numbers += (field.number(text, implied_point) for field, text in zip(form, texts, strict=False))
            except ValueError:
                remedy = "the file is truncated or was edited"
                raise InputError(
                    f"line {number} should hold {expected} {what}, but is {line[:80]!r}; {remedy}"
                ) from None
        return np.array(numbers)


def _is_cut(fields: list[str], earlier: list[str]) -> bool:
    """Return whether the file's last number has lost digits of the exponent that the others have."""
    complete = [
        bool(re.search(r"\d[EDQ]?[+\- ]\d\d+$", field.rstrip().upper())) for field in (*earlier[:1], fields[-1])
    ]
    return complete[0] and not complete[-1]


def read_harwell_boeing(lines: list[str], type_line: int) -> dict[str, Any]:
    """Return A, and b if the file has full right-hand sides."""
    kind, *sizes = lines[type_line].lower().split()
    require(kind[0] not in "pq", "it holds only a sparsity pattern, with no values; export the matrix with its entries")
    require(kind[2] == "a", "it holds element matrices that are not assembled; export the assembled matrix")
    rows, columns, count = map(int, sizes[:3])
    require_room(rows, columns, count)
    rest = [(number, line) for number, line in enumerate(lines[type_line + 1 :], type_line + 2) if line.strip()]
    require(len(rest) > 3, "it is truncated: it ends within its header; copy it again")
    formats = [_fields_of(text) for text in re.findall(r"\((?:[^()]|\([^()]*\))*\)", rest[0][1])]
    require(len(formats) >= 3, f"line {rest[0][0]} should hold the Fortran formats of pointers, indices and values")
    has_sides = rest[1][1].lstrip()[0].isalpha()
    body, parts = _Body(rest[1 + has_sides :]), 2 if kind[0] == "c" else 1

    def values(number: int, form: list[_Field], what: str) -> Array:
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
