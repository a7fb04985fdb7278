"""Columns of numbers in text or CSV."""

import csv
import itertools
import re

import numpy as np

from fns.errors import InputError, require
from fns.formats.text import plain_exponents
from fns.runtime.compiling import Array

_COMMA_NUMBER = re.compile(r"[+-]?\d+(,\d+)?([eEdD][+-]?\d+)?")
_STARTS_A_NUMBER = re.compile(r"""[\s,;|"'(]*[+-]?(\.?\d|(nan|inf|infinity)\b)""", re.IGNORECASE)
_UNSIGNED = r"(?:\d[\d.,']*|[.,]\d+)(?:[ed][+-]?\d+)?"
_NUMBER_LIKE = re.compile(
    rf"\(?[+-]?(?:{_UNSIGNED}(?:[ij]|\s*[+-]\s*{_UNSIGNED}[ij])?|nan|inf|infinity)\)?", re.IGNORECASE
)
_WORD = re.compile(r"(?!nan|inf)\b[^\W\d]{2,}", re.IGNORECASE)
_MISSING = re.compile(r'(^|[,;\t])\s*(#[A-Z/0]+[!?]|#?n/?a|null|none|"")\s*($|[,;\t])', re.IGNORECASE)


def _number(field: str, comma: bool, line: int) -> complex:
    text = plain_exponents(field.replace(",", ".") if comma else field)
    try:
        if "_" in text or (comma and "." in field):
            raise ValueError
        return (
            complex(re.sub(r"\s*([+-])\s*", r"\1", text).replace("i", "j"))
            if text.rstrip(")")[-1:] in "ij"
            else float(text)
        )
    except ValueError:
        mark = "a decimal comma" if comma else "a decimal point"
        hint = "; --column N reads one column and skips the others" if _WORD.search(field) else ""
        raise InputError(
            f"line {line}: {field[:40]!r} is not a number with {mark} and no thousands separator{hint}"
        ) from None


def is_numeric(field: str) -> bool:
    """Return whether a field is meant as a number. A date or a label such as 3b is not."""
    return bool(_NUMBER_LIKE.fullmatch(field))


def usual_mark(lines: list[str]) -> str | None:
    """Return the delimiter that most lines have. A column of text may hold a stray one of another kind."""
    some = [line for line in lines[-200:] if line.strip()]
    return next((mark for mark in ";\t|," if 2 * sum(mark in line for line in some) > len(some)), None)


def with_quotes_closed(lines: list[str]) -> list[str]:
    """A quoted text that runs over several lines is joined on the first of them."""
    joined, opened = list(lines), None
    for k, line in enumerate(lines if sum(line.count('"') for line in lines) % 2 == 0 else ()):
        if opened is not None:
            joined[opened], joined[k] = f"{joined[opened]} {line}", ""
        if line.count('"') % 2:
            opened = k if opened is None else None
    return joined


def _delimiter(header: list[str], lines: list[str], decimal: str | None) -> str | None:
    usual = usual_mark(lines)
    for mark in ";\t|":
        if mark == usual or (usual is None and any(mark in line for line in lines)):
            return mark
    unquoted = [re.sub(r'"[^"]*"', "", line) for line in lines]
    if decimal == "comma" or not any("," in line for line in unquoted):
        return "," if any('","' in line for line in lines) else None
    words = [word for line in unquoted for word in line.split()]
    if decimal is None and all(_COMMA_NUMBER.fullmatch(word) for word in words):
        if len({line.count(",") for line in unquoted}) > 1 or len(words) > len(lines):
            return None
        require(
            header and header[-1].count(",") == 1,
            f"{lines[0][:40]!r} could be one number with a decimal comma, or two columns; "
            "say which with --decimal comma or --decimal point",
        )
    return ","


def numbered_rows(lines: list[str], column: int | None = None) -> tuple[list[str], list[tuple[int, str]]]:
    """Return the titles and headers, and from the first number on, each line with its number.

    Comments are passed over.
    """
    numbered = [
        (i, text) for i, line in enumerate(lines, 1) if (text := line.strip()).strip(' \t,;|"') and text[0] not in "#%"
    ]

    mark = usual_mark(lines)

    # Below the header, rows may start with a label.
    last = split_fields([numbered[-1][1]], mark)[0] if numbered else []
    if column is None and mark is not None and len(last) > 1 and not _STARTS_A_NUMBER.match(last[0]):
        column = next((k for k, field in enumerate(last, 1) if is_numeric(field)), None)

    def holds_numbers(text: str) -> bool:
        if column is None or _is_pandas_header(text):
            return bool(_STARTS_A_NUMBER.match(text)) and not _is_title(text)
        fields = split_fields([text], mark)[0]
        return any(_STARTS_A_NUMBER.match(field) and not _WORD.search(field) for field in fields[column - 1 : column])

    first = next((k for k, (_, text) in enumerate(numbered) if holds_numbers(text)), len(numbered))
    return [text for _, text in numbered[:first]], numbered[first:]


def split_fields(texts: list[str], delimiter: str | None) -> list[list[str]]:
    rows = csv.reader(texts, delimiter=delimiter, skipinitialspace=True) if delimiter else map(str.split, texts)
    return [[field.strip(" \"'") for field in row] for row in rows]


def _require_filled_first_rows(lines: list[str], first: int, delimiter: str, column: int | None) -> None:
    """Refuse the lines just above line `first` that have a label and no value, and so passed for headers."""
    (fields,), empty = split_fields([lines[first - 1]], delimiter), None
    places = [k for k, field in enumerate(fields) if is_numeric(field)] if column is None else [column - 1]
    for line in range(first - 1, 0, -1):
        above = split_fields([lines[line - 1]], delimiter)[0]
        if len(above) != len(fields) or any(above[k] for k in places):
            break
        empty = line
    if empty is not None:
        raise InputError(f"line {empty} ({lines[empty - 1][:40]!r}) has a missing value; fill it in")


def read_table(
    lines: list[str], decimal: str | None = None, column: int | None = None, expected: int | None = None
) -> Array:
    """Return (rows, columns), or only `column`, counted from 1; the other columns may then hold anything.

    With the number of rows that are `expected`, an empty first cell can be told from a line of units.
    """
    require(column is None or column >= 1, f"--column counts from 1, got {column}")
    lines = lines if column is None else with_quotes_closed(lines)
    (header, numbered), mark = numbered_rows(lines, column), usual_mark(lines)
    require(numbered, "it holds no rows of numbers" + (f" in column {column}" if column is not None else ""))
    # These would otherwise pass for a comment or a header. A line of "" before the last title is only a gap.
    last_title = max(
        (i for i, line in enumerate(lines[: numbered[0][0]], 1) if header and line.strip() == header[-1]), default=0
    )
    for line, text in enumerate(lines, 1):
        cell = text if column is None or mark is None else "".join(split_fields([text], mark)[0][column - 1 : column])
        if line >= last_title and _MISSING.search(cell) and not text.startswith('"","'):  # R heads row names with ""
            raise InputError(f"line {line} ({text[:40]!r}) has a missing value; fill it in")
    texts = [text for _, text in numbered]
    delimiter = _delimiter(header, texts, decimal)
    rows = split_fields(texts, delimiter)
    if column is not None:
        for (line, text), row in zip(numbered, rows, strict=True):
            require(
                column <= len(row) and row[column - 1], f"line {line} ({text[:40]!r}) has no value in column {column}"
            )
        widths = {len(row) for row in rows}
        require(
            delimiter or len(widths) == 1 or column == 1, "its lines have different numbers of fields; save it as CSV"
        )
        rows = [row[column - 1 : column] for row in rows]
    elif delimiter:
        rows = _without_text_columns(rows)
    comma = decimal == "comma" or (decimal is None and any("," in field for row in rows for field in row))
    table = []
    for (line, _), row in zip(numbered, rows, strict=True):
        while row and not row[-1]:
            row.pop()
        table.append([_number(field, comma, line) for field in row])
        require(
            len(row) == len(table[0]),
            f"line {line} has {len(row)} values, but line {numbered[0][0]} has {len(table[0])}",
        )
    if delimiter and expected and len(table) < expected and len(table) * len(table[0]) != expected:
        _require_filled_first_rows(lines, numbered[0][0], delimiter, column)
    return np.array(table)


def _without_text_columns(rows: list[list[str]]) -> list[list[str]]:
    """A column of labels or notes has words, and nothing that starts like a number."""
    if len(rows) < 2 or 2 * sum(len(row) > 1 for row in rows) <= len(rows):
        return rows
    columns = list(itertools.zip_longest(*rows, fillvalue=""))
    text = {
        k
        for k, column_fields in enumerate(columns)
        if not any(map(_STARTS_A_NUMBER.match, column_fields)) and any(column_fields)
    }
    return [[field for k, field in enumerate(row) if k not in text] for row in rows] if text else rows


def _is_pandas_header(text: str) -> bool:
    """pandas heads the index with nothing, and unnamed columns with 0, 1, …"""
    first, *names = (name.strip('" ') for name in re.split("[,;]", text))
    return not first and bool(names) and names == [str(k) for k in range(len(names))]


def _is_title(text: str) -> bool:
    """A title may start with a digit, as in "2D test case"."""
    return bool(_WORD.search(re.split("[,;|\t]", text)[0])) or _is_pandas_header(text)
