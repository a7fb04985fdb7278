"""Command-line entry points."""

from pathlib import Path

_PACKAGE = Path(__file__).parents[1]
# A wheel carries the configuration inside the package; a checkout has it at the top level.
CONFIG_FOLDER = str(_PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf")
