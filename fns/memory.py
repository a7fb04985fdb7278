"""How much memory this process may use."""

import functools
import math
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

_MIB = 2**20


def cgroup_limits(root: Path) -> Iterator[int]:
    """Containers, systemd and most Slurm clusters set these. The limit of every enclosing group holds too."""
    with suppress(OSError, ValueError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if controllers and "memory" not in controllers.split(","):
                continue
            mount, name = ("memory", "memory.limit_in_bytes") if controllers else ("", "memory.max")
            own = Path(group.lstrip("/"))
            for folder in (own, *own.parents):
                with suppress(OSError, ValueError):  # "max" is no number
                    yield int((root / "sys/fs/cgroup" / mount / folder / name).read_text())


@functools.cache
def _machine_memory() -> int:
    try:
        physical = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError):  # Windows has no sysconf
        physical = 16 * 2**30
    return min([physical, *cgroup_limits(Path("/"))])


def _slurm_memory() -> float:
    def number(name: str) -> int:
        return int(value) if (value := os.environ.get(f"SLURM_{name}", "")).isdecimal() else 0

    # Zero asks Slurm for the whole node.
    return _MIB * (number("MEM_PER_NODE") or number("MEM_PER_CPU") * number("CPUS_ON_NODE")) or math.inf


def memory_limit() -> int:
    """A quarter of what the machine, the container and the Slurm job allow, because the solver makes a few copies."""
    return int(min(_machine_memory(), _slurm_memory())) // 4
