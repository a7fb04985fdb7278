"""Importing the modules that a user names in a configuration or on the command line. Never those named in a file."""

import importlib
import sys
from collections.abc import Iterable
from pathlib import Path

from fns.errors import InputError, require


def import_modules(names: object, folders: Iterable[str] = ()) -> None:
    """Look in `folders` and the working directory too, but after the installed packages."""
    require(isinstance(names, list) and all(isinstance(name, str) for name in names), "imports is a list, like [mine]")
    assert isinstance(names, list)
    places = [*folders, str(Path.cwd())]
    for name in names:
        sys.path += [place for place in places if place not in sys.path]
        try:
            importlib.import_module(name)
        except ModuleNotFoundError as error:
            if not f"{name}.".startswith(f"{error.name}."):
                raise
            raise InputError(f"there is no module {name!r}; install it, or put it in {' or '.join(places)}") from error
