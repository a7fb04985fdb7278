"""The header of a table of matrix entries: which column holds the row, the column and the value."""

import re

from fns.errors import InputError, require
from fns.formats.delimited import is_numeric, split_fields, usual_mark, with_quotes_closed

_INDEX = r"s?(_?(index|indices|idx|ind|id|no|nr|number)s?)?"
_ROLES = {
    "row": re.compile(rf"(row|i|ii|ia|irow|irn|r|zeile|ligne|fila|riga){_INDEX}"),
    "column": re.compile(rf"(col|column|j|jj|ja|icol|jcol|jcn|c|spalte|colonne|columna|colonna){_INDEX}"),
    "value": re.compile(r"(val|value|v|vv|a|aij|a_ij|x|data|entry|coef|coeff|coefficient|weight|wert|valeur|valor)s?"),
    "real": re.compile(r"(\w+_)?(re|real)(_\w+)?"),
    "imaginary": re.compile(r"(\w+_)?(im|imag|imaginary)(_\w+)?"),
}
_SAMPLE = 50


def _role(name: str) -> str | None:
    plain = re.sub(r"[\s.-]+", "_", re.sub(r"[(\[].*", "", name.lower()).strip())
    return next((role for role, pattern in _ROLES.items() if pattern.fullmatch(plain)), None)


def _is_entry(fields: list[str]) -> bool:
    """Its value may be faulty. It must then be refused, and not pass for a title."""
    return len(fields) >= 3 and sum(map(is_numeric, fields)) >= 2


def _chosen_columns(header: list[str], numeric: list[int]) -> list[int]:
    """Choose the columns by name where the header gives one, and otherwise from left to right."""
    roles = {k: _role(header[k]) if k < len(header) else None for k in numeric}
    named = {role: [k for k in numeric if roles[k] == role] for role in _ROLES}
    if not (named["row"] or named["column"]):
        # pandas and R leave the name of their index column empty.
        return [k for k in numeric if k or not header or header[0] or len(numeric) < 4]
    names = ", ".join(header)[:80]
    remedy = "head them row, col and value, or row, col, real and imag"
    require(len(named["row"]) == len(named["column"]) == 1, f"its header ({names}) is ambiguous; {remedy}")
    others = [k for k in numeric if roles[k] not in ("row", "column") and (k >= len(header) or header[k])]
    if len(named["imaginary"]) == 1 and len(real := named["real"] or named["value"]) == 1:
        return named["row"] + named["column"] + real + named["imaginary"]
    if len(values := named["value"] or others) != 1:
        raise InputError(f"its header ({names}) does not say which column holds the values; {remedy}")
    return named["row"] + named["column"] + values


def in_standard_order(lines: list[str]) -> list[str]:
    """Return the lines with just the row, the column and the value, in that order. Line numbers stay as they are."""
    closed = with_quotes_closed(lines)
    mark = usual_mark(closed)
    filled = (k for k, line in enumerate(closed) if line.strip() and line.lstrip()[0] not in "#%")
    first = next((k for k in filled if _is_entry(split_fields([closed[k]], mark)[0])), None)
    if first is None:
        return lines
    sample = [fields for fields in split_fields(closed[first : first + _SAMPLE], mark) if _is_entry(fields)]
    width = len(sample[-1])
    sample = [fields for fields in sample if len(fields) == width]
    numeric = [k for k in range(width) if 2 * sum(is_numeric(fields[k]) for fields in sample) > len(sample)]
    titles = [split_fields([line.lstrip("#% ")], mark)[0] for line in closed[:first]]
    # A header has a name for each column, though R leaves out that of the first.
    headers = [[""] * (width - len(title)) + title for title in titles if width - 1 <= len(title) <= width]
    header = next((title for title in reversed(headers) if sum(_role(name) is not None for name in title) > 1), [])
    chosen = _chosen_columns(header, numeric)
    if chosen == list(range(width)) or len(chosen) < 3:
        return lines

    def rewritten(line: str, fields: list[str]) -> str:
        if len(fields) <= max(chosen) or line.lstrip().startswith(("#", "%")):
            return line
        return ";".join(fields[k] for k in chosen)

    body = closed[first:]
    sizes = [line if all(map(is_numeric, title)) else "" for line, title in zip(closed, titles, strict=False)]
    return sizes + [rewritten(*pair) for pair in zip(body, split_fields(body, mark), strict=True)]
