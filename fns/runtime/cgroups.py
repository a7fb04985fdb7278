"""The limits that containers, systemd and most Slurm clusters set through Linux control groups."""

import math
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path


def _folders(root: Path, controller: str) -> Iterator[Path]:
    """Yield the folders of this process's group and of every enclosing one, whose limits hold too."""
    with suppress(OSError, ValueError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            # Version 2 lists no controllers, and has one tree for all of them.
            if not controllers or controller in controllers.split(","):
                mount, group = root / "sys/fs/cgroup" / (controller if controllers else ""), Path(path.lstrip("/"))
                yield from (mount / folder for folder in (group, *group.parents))


def _numbers(folder: Path, *names: str) -> list[int]:
    """Return the numbers in these files, or none if a file is missing or says "max"."""
    try:
        return [int(word) for name in names for word in (folder / name).read_text().split()]
    except (OSError, ValueError):
        return []


def memory_limits(root: Path = Path("/")) -> Iterator[int]:
    """Yield each limit in bytes."""
    for folder in _folders(root, "memory"):
        yield from _numbers(folder, "memory.max") or _numbers(folder, "memory.limit_in_bytes")


def cpu_limits(root: Path = Path("/")) -> Iterator[int]:
    """Yield each quota as a number of cores, rounded up."""
    for folder in _folders(root, "cpu"):
        match _numbers(folder, "cpu.max") or _numbers(folder, "cpu.cfs_quota_us", "cpu.cfs_period_us"):
            case [quota, period] if quota > 0 and period > 0:
                yield math.ceil(quota / period)
