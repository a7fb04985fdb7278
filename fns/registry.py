"""Build a smoother, corrector, equation or preconditioner from plain settings.

Names resolve only to classes of this package and to subclasses that the running program has loaded, so settings read
from a file cannot run foreign code.
"""

import functools
import importlib
import inspect
import pkgutil
import sys
from collections.abc import Iterator, Mapping
from typing import Any, ClassVar, Self, TypeVar

from fns.errors import InputError, require
from fns.runtime.concurrency import delaying_forks


class Part:
    """An equation, smoother, corrector or preconditioner. The built-in ones are in `package` and `other_packages`."""

    name: ClassVar[str]
    package: ClassVar[str]
    other_packages: ClassVar[tuple[str, ...]] = ()

    def __new__(cls, *arguments: Any, **keywords: Any) -> Self:
        # With these, an object that is given in place of a name can be built again from a checkpoint.
        part = super().__new__(cls)
        vars(part)["_made_with"] = arguments, keywords
        if not hasattr(cls, "name"):
            vars(part)["name"] = cls.__name__
        return part

    @classmethod
    def on_registration(cls) -> None:
        """Complete or check a user's class."""


class Unregistered(InputError):
    """Raised when no class has this name so far."""


# Marks the settings of an object that plain values cannot describe.
NOT_STORED = "not_stored"
T = TypeVar("T", bound=Part)
_registered: dict[tuple[str, str], type] = {}


def _built_in(kind: type[Part]) -> dict[str, type]:
    return _parts_in(kind.package, *kind.other_packages)


@functools.cache
def _parts_in(*packages: str) -> dict[str, type]:
    return delaying_forks(lambda: _import_parts(packages))


def _import_parts(packages: tuple[str, ...]) -> dict[str, type]:
    found = {}
    for package in packages:
        for entry in pkgutil.walk_packages(importlib.import_module(package).__path__, f"{package}."):
            for value in vars(importlib.import_module(entry.name)).values():
                if inspect.isclass(value) and getattr(value, "package", None) == packages[0] and "name" in vars(value):
                    found[vars(value)["name"]] = value
    return found


def loaded_subclasses(base: type) -> Iterator[type]:
    """The latest definition of a name comes last."""
    for kind in list[type](base.__subclasses__()):
        yield kind
        yield from loaded_subclasses(kind)


def is_built_in(part: object) -> bool:
    kind = type(part)
    is_defined_there = getattr(sys.modules.get(kind.__module__), kind.__name__, None) is kind
    return is_defined_there and kind.__module__.startswith(f"{__package__}.")


def _own_name(kind: type) -> str:
    return vars(kind).get("name", kind.__name__)


def register(part: type[T]) -> type[T]:
    """Make a class known by its `name`, and return it. Use it as a decorator.

    Args:
        part: a subclass of `Equation`, `Smoother`, `Corrector` or `Preconditioner`.

    Example:
        >>> import fns
        >>> @fns.register
        ... class Damped(fns.Corrector):
        ...     name = "damped"
        ...
        ...     def setup(self, A, smoother):
        ...         return lambda r: 0.5 * r / A.diagonal
    """
    if not (inspect.isclass(part) and issubclass(part, Part)):
        raise TypeError(
            f"register takes a subclass of fns.Equation, Smoother, Corrector or Preconditioner, got {part!r}"
        )
    name = vars(part).get("name")
    require(isinstance(name, str) and name, f'{part.__name__} needs a name of its own, such as name = "mine"')
    earlier = _registered.get((part.package, part.name), part)
    # The same class comes again when a notebook's cell is run twice, or a script is also imported.
    is_free = part.name not in _built_in(part) and earlier.__qualname__ == part.__qualname__
    require(is_free, f"the name {name!r} is taken; give {part.__name__} another")
    part.on_registration()
    _registered[part.package, part.name] = part
    return part


def classes_of(base: type[T]) -> dict[str, type[T]]:
    """Return the built-in and the registered ones, by name."""
    return _built_in(base) | {key[1]: kind for key, kind in list(_registered.items()) if key[0] == base.package}


def find(base: type[T], settings: Mapping[str, Any]) -> type[T]:
    """Return the class that `settings["name"]` names.

    `settings["module"]` only words the error; it is never imported.
    """
    name, module = settings.get("name"), settings.get("module")
    classes = classes_of(base)
    if module:  # a class that was given as an object needs no registration
        classes |= {_own_name(kind): kind for kind in loaded_subclasses(base) if kind.__module__ == module}
    if isinstance(name, str) and name in classes and not settings.get(NOT_STORED):
        return classes[name]
    if settings.get(NOT_STORED):
        raise Unregistered(
            f"its {base.__name__.lower()} {name} was given as an object that a file cannot describe; open it with "
            f"FNSModule.load_from_checkpoint(path, {base.__name__.lower()}=…), and pass that as model="
        )
    source = f"the module {module!r}, which registers it" if module else "the module that registers it"
    shown = module if isinstance(module, str) and all(map(str.isidentifier, module.split("."))) else "MODULE"
    raise Unregistered(
        f"unknown {base.__name__.lower()} {name!r}; choose from {', '.join(sorted(classes))}, or first import {source} "
        f"(fns-train and fns-evaluate take imports=[{shown}], and fns-solve takes --import {shown})"
    )


def build(base: type[T], settings: Mapping[str, Any]) -> T:
    """Construct the class that `settings` names; the other keys are its arguments."""
    part = find(base, settings)
    try:
        return part(**{key: value for key, value in settings.items() if key not in ("name", "module")})
    except TypeError as error:
        raise InputError(f"bad settings for {base.__name__.lower()} {_own_name(part)!r}: {error}") from error


def _is_plain(value: Any) -> bool:
    if type(value) in (list, tuple):
        return all(map(_is_plain, value))
    if type(value) is dict:
        return all(isinstance(key, str) and _is_plain(item) for key, item in value.items())
    return value is None or type(value) in (bool, int, float, str)


def _settings_of(part: Part) -> dict[str, Any]:
    kind, (arguments, keywords) = type(part), vars(part)["_made_with"]
    given = {**dict(zip(list(inspect.signature(kind.__init__).parameters)[1:], arguments, strict=False)), **keywords}
    if len(given) < len(arguments) + len(keywords) or not _is_plain(given) or {"name", "module"} & given.keys():
        return {"name": part.name, NOT_STORED: True}
    is_listed = _built_in(kind).get(_own_name(kind)) is kind
    return {**({} if is_listed else {"module": kind.__module__}), "name": _own_name(kind), **given}


def described(base: type[Part], settings: Any) -> dict[str, Any]:
    """Return a name, settings or an object as a file keeps them. A user's class comes with its module's name."""
    if isinstance(settings, base):
        return _settings_of(settings)
    if not isinstance(settings, str | Mapping):
        kind = base.__name__
        raise TypeError(f'the {kind.lower()} must be a name, settings with a "name" or an fns.{kind}, got {settings!r}')
    settings = {"name": settings} if isinstance(settings, str) else dict(settings)
    part = find(base, settings)
    return settings if _built_in(base).get(settings["name"]) is part else {"module": part.__module__, **settings}


def completed(base: type[Part], settings: Mapping[str, Any]) -> dict[str, Any]:
    """Return the name and the arguments, with the defaults that `settings` leave out."""
    return {**defaults_of(find(base, settings)), **{key: value for key, value in settings.items() if key != "module"}}


def defaults_of(kind: Any) -> dict[str, Any]:
    """Return the default arguments of a class, as a configuration would hold them."""
    parameters = inspect.signature(kind.__init__).parameters.values()
    given = {
        argument.name: argument.default for argument in parameters if argument.default is not inspect.Parameter.empty
    }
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
