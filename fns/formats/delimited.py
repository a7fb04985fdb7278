"""Columns of numbers in text or CSV."""

import csv
import re

import numpy as np

from fns.errors import InputError, require
from fns.formats.text import plain_exponents
from fns.kernels.compiling import Array

_COMMA_NUMBER = re.compile(r"[+-]?\d+(,\d+)?([eEdD][+-]?\d+)?")
_STARTS_A_NUMBER = re.compile(r"""[\s,;|"'(]*[+-]?(\.?\d|(nan|inf|infinity)\b)""", re.IGNORECASE)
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
        raise InputError(
            f"line {line}: {field[:40]!r} is not a number with {mark} and no thousands separator"
        ) from None


def _delimiter(header: list[str], lines: list[str], decimal: str | None) -> str | None:
    for mark in ";\t|":
        if any(mark in line for line in lines):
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


def read_table(lines: list[str], decimal: str | None = None) -> Array:
    """(rows, columns). Blank lines, comments, and titles or headers before the first number are passed over."""
    for line, text in enumerate(lines, 1):
        # These would otherwise pass for a comment or a header. R heads its row names with "".
        if _MISSING.search(text) and not text.startswith('"","'):
            raise InputError(f"line {line} ({text[:40]!r}) has a missing value; fill it in")
    numbered = [
        (i, text) for i, line in enumerate(lines, 1) if (text := line.strip()).strip(' \t,;|"') and text[0] not in "#%"
    ]
    first = next(
        (k for k, (_, text) in enumerate(numbered) if _STARTS_A_NUMBER.match(text) and not _is_title(text)), None
    )
    if first is None:
        raise InputError("it holds no rows of numbers")
    header, numbered = [text for _, text in numbered[:first]], numbered[first:]
    texts = [text for _, text in numbered]
    delimiter = _delimiter(header, texts, decimal)
    fields = csv.reader(texts, delimiter=delimiter, skipinitialspace=True) if delimiter else map(str.split, texts)
    rows = [[field.strip(" \"'") for field in row] for row in fields]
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
    return np.array(table)


def _is_title(text: str) -> bool:
    """A title may start with a digit, as in "2D test case"; pandas heads unnamed columns ",0,1"."""
    return bool(_WORD.search(re.split("[,;|\t]", text)[0])) or text in (",0", ",0,1", ";0", ";0;1")
