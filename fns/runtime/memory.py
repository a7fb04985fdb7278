"""How much memory this process may use."""

import functools
import math
import os

from fns.runtime import cgroups

_MIB = 2**20


@functools.cache
def _machine_memory() -> int:
    try:
        physical = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError):  # Windows has no sysconf
        physical = 16 * 2**30
    return min([physical, *cgroups.memory_limits()])


def _slurm_memory() -> float:
    def number(name: str) -> int:
        return int(value) if (value := os.environ.get(f"SLURM_{name}", "")).isdecimal() else 0

    # Zero asks Slurm for the whole node.
    return _MIB * (number("MEM_PER_NODE") or number("MEM_PER_CPU") * number("CPUS_ON_NODE")) or math.inf


def memory_limit() -> int:
    """Return a quarter of what the machine, the container and the Slurm job allow, as the solver makes copies."""
    return int(min(_machine_memory(), _slurm_memory())) // 4
