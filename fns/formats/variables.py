"""The named arrays of a file. Only those that are picked get loaded, so the others cannot cause a refusal."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from fns.errors import require


@dataclass(frozen=True)
class Variable:
    shape: tuple[int, ...]
    load: Callable[[], Any]
    # Masks and index lists are taken only if they have the name that is asked for, or are alone.
    likely: bool = True

    @staticmethod
    def of(value: Any) -> "Variable":
        return Variable(tuple(value.shape), lambda: value)

    @property
    def is_square(self) -> bool:
        return len(self.shape) == 2 and self.shape[0] == self.shape[1] > 1

    def fits_as_b(self, rows: int) -> bool:
        return math.prod(self.shape) == rows or (len(self.shape) == 2 and self.shape[0] == rows and not self.is_square)


Variables = dict[str, Variable]


def loaded(values: dict[str, Any]) -> Variables:
    return {name: Variable.of(value) for name, value in values.items()}


def pick(variables: Variables, name: str, suits: Callable[[Variable], bool], other_remedy: str = "") -> Any:
    if name in variables:
        return variables[name].load()
    candidates = [
        variable for variable in variables.values() if len(variables) == 1 or (variable.likely and suits(variable))
    ]
    remedy = f"name it {name}{other_remedy}"
    require(len(candidates) == 1, f"cannot tell which of its variables {sorted(variables)} to use; {remedy}")
    return candidates[0].load()
