"""Which file, or the command line, gave each setting its value."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from omegaconf import OmegaConf

from fns.evaluation.tables import Table


def _flattened(block: Mapping[Any, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in block.items():
        yield from _flattened(value, f"{prefix}{key}.") if isinstance(value, Mapping) else [(f"{prefix}{key}", value)]


def _assignments(
    name: str, package: str, folders: Sequence[Path], choices: Mapping[str, Any]
) -> Iterator[tuple[str, Any, str]]:
    """Yield (key, value, file) for the config `name` and those that it includes, in Hydra's order of merging."""
    path = next((path for folder in folders if (path := folder / f"{name}.yaml").is_file()), None)
    if path is None:
        return
    contents: Any = OmegaConf.to_container(OmegaConf.load(path))
    package = "" if "@package _global_" in path.read_text(encoding="utf-8").split("\n")[0] else package
    defaults, group = contents.pop("defaults", []), name.rpartition("/")[0]
    for entry in defaults if "_self_" in defaults else [*defaults, "_self_"]:
        if entry == "_self_":
            yield from ((key, value, f"{name}.yaml") for key, value in _flattened(contents, package))
        elif isinstance(entry, str):
            included = entry[1:] if entry.startswith("/") else f"{group}/{entry}".lstrip("/")
            yield from _assignments(included, package, folders, choices)
        elif choice := choices.get(chosen := next(iter(entry)).lstrip("/")):
            yield from _assignments(f"{chosen}/{choice}", f"{chosen}.", folders, choices)


def origins(
    settings: Mapping[str, Any], folders: Sequence[Path], choices: Mapping[str, Any], overrides: Sequence[str]
) -> Table:
    last = {key: (value, file) for key, value, file in _assignments("train", "", folders, choices)}
    given = (override.split("=")[0].lstrip("+") for override in overrides)
    last |= {key: (None, "the command line") for key in given}

    def origin(key: str) -> str:
        value, file = last[key]
        wish = value[2:-1] if str(value).startswith("${recipe.") else f"recipe.{key.rpartition('.')[2]}"
        if value == f"${{{wish}}}" or (last.get(wish, (0, ""))[1] == "the command line" != file):
            return f"{last[wish][1]} ({wish})"
        return file

    return Table(
        ["key", "value", "set by"],
        [[key, str(value), origin(key)] for key, value in _flattened(settings) if key in last],
    )
