"""The git checkout that this code runs from, for the record of a run."""

import subprocess
from pathlib import Path


def current_commit() -> str | None:
    """Return its commit, with "-dirty" after it if a tracked file has changed, or None for an installed package."""
    root = Path(__file__).parents[1]
    if not (root / ".git").exists():
        return None
    command = ["git", "describe", "--always", "--dirty", "--abbrev=40", "--exclude=*"]
    try:
        return subprocess.check_output(command, cwd=root, text=True, stderr=subprocess.DEVNULL).strip()
    except (OSError, subprocess.CalledProcessError):
        return None
