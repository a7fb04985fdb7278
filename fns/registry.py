"""Build a smoother, corrector or equation from plain settings.

Names resolve only to classes inside this package, so settings read from a file cannot run foreign code.
"""

import functools
import importlib
import inspect
import pkgutil
from collections.abc import Mapping
from typing import Any, TypeVar

from fns.errors import InputError, require

T = TypeVar("T")


@functools.cache
def _classes(package: str, base: type) -> dict[str, type]:
    found = {}
    for entry in pkgutil.iter_modules(importlib.import_module(package).__path__):
        for value in vars(importlib.import_module(f"{package}.{entry.name}")).values():
            if inspect.isclass(value) and issubclass(value, base) and "name" in vars(value):
                found[vars(value)["name"]] = value
    return found


def build(package: str, base: type[T], settings: Mapping[str, Any]) -> T:
    """Construct the subclass of `base` in `package` that `settings["name"]` names; other keys are its arguments."""
    kind = base.__name__.lower()
    arguments = dict(settings)
    name = arguments.pop("name", None)
    classes = _classes(package, base)  # type: ignore[arg-type]
    require(name in classes, f"unknown {kind} {name!r}; choose from {', '.join(sorted(classes))}")
    try:
        return classes[name](**arguments)
    except TypeError as error:
        raise InputError(f"bad settings for {kind} {name!r}: {error}") from error


def completed(package: str, base: type, settings: Mapping[str, Any]) -> dict[str, Any]:
    """The settings with the defaults that they leave out."""
    known = _classes(package, base).get(settings.get("name", ""))
    return {**(defaults_of(known) if known else {}), **settings}


def defaults_of(kind: type) -> dict[str, Any]:
    """The default arguments of a class, as a configuration would hold them."""
    parameters = inspect.signature(kind).parameters.values()
    given = {own.name: own.default for own in parameters if own.default is not inspect.Parameter.empty}
    return {name: list(value) if isinstance(value, tuple) else value for name, value in given.items()}


def require_count(key: str, value: object, low: int, high: int) -> None:
    is_integer = isinstance(value, int) and not isinstance(value, bool)
    require(is_integer and low <= value <= high, f"{key} must be a whole number from {low} to {high}, got {value!r}")  # type: ignore[operator]


def require_number(key: str, value: object, above: float, at_most: float) -> None:
    is_number = isinstance(value, int | float) and not isinstance(value, bool)
    message = f"{key} must be a number above {above:g} and at most {at_most:g}, got {value!r}"
    require(is_number and above < value <= at_most, message)  # type: ignore[operator]


def require_choice(key: str, value: object, choices: tuple[object, ...]) -> None:
    require(value in choices, f"{key} must be one of {', '.join(map(str, choices))}, got {value!r}")
