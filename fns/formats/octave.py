"""Octave's own text format, which its `save` writes by default: named variables, each under a few comment lines."""

import re
from functools import partial
from typing import Any

import numpy as np

from fns.errors import InputError, require
from fns.formats.entries import assembled, require_room
from fns.formats.text import plain_exponents
from fns.formats.variables import Variable, Variables
from fns.runtime.compiling import Array

_KEY = re.compile(r"\s*[#%]\s*(name|type|nnz|rows|columns|length)\s*:\s*(.*?)\s*", re.IGNORECASE)
_PAIR = re.compile(r"\(([^(),]*),([^(),]*)\)")
_NUMERIC = re.compile(r"(global )?(sparse |float )?(complex )?(diagonal )?matrix")


def _table(lines: list[str], count: int, width: int, name: str) -> Array:
    try:
        table = np.loadtxt(plain_exponents(_PAIR.sub(r"\1 \2", "\n".join(lines))).split("\n"), ndmin=2)
    except ValueError as error:
        raise InputError(f"its variable {name} has text that is not a number with a decimal point") from error
    whole = table.shape == (count, width)
    require(whole, f"its variable {name} should have {count} lines of {width} numbers; it is truncated or was edited")
    return table


def _load(keys: dict[str, str], shape: tuple[int, int], lines: list[str]) -> Any:
    kind, name = keys["type"].lower(), keys["name"]
    parts, number = (2, complex) if "complex" in kind else (1, float)
    if "sparse" in kind:
        require_room(*shape, count := int(keys["nnz"]))
        table = _table(lines, count, 2 + parts, name)
        require((table[:, :2] == table[:, :2].round()).all(), f"its variable {name} has an index that is not whole")
        i, j = table[:, :2].T.astype(np.int64) - 1
        return assembled(np.ascontiguousarray(table[:, 2:]).view(number).ravel(), i, j, shape)
    if "diagonal" in kind:
        values = _table(lines, min(shape), parts, name).view(number).ravel()
        return assembled(values, np.arange(len(values)), np.arange(len(values)), shape)
    return _table(lines, shape[0], parts * shape[1], name).view(number)


def read_octave(lines: list[str]) -> Variables:
    """Return the numeric matrices; none if the text is not Octave's."""
    if not any((key := _KEY.fullmatch(line)) and key[1].lower() == "type" for line in lines[:40]):
        return {}
    blocks: list[tuple[dict[str, str], list[str]]] = [({}, [])]
    for line in lines:
        if key := _KEY.fullmatch(line):
            blocks += [({}, [])] if key[1].lower() == "name" else []
            blocks[-1][0][key[1].lower()] = key[2]
        elif line.strip() and line.lstrip()[0] not in "#%":
            blocks[-1][1].append(line)
    variables = {}
    for keys, body in blocks[1:]:
        if _NUMERIC.fullmatch(keys.get("type", "").lower()) and {"rows", "columns"} <= keys.keys():
            require(keys["name"] not in variables, f"it has two variables named {keys['name']}; save only one")
            shape = int(keys["rows"]), int(keys["columns"])
            variables[keys["name"]] = Variable(shape, partial(_load, keys, shape, body))
    return variables
