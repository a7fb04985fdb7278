"""How much a file may ask us to hold."""

import os

from fns.errors import require


def memory_limit() -> int:
    """A quarter of physical memory, because the solver needs room for a few more copies."""
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") // 4
    except (AttributeError, ValueError):  # Windows has no sysconf
        return 4 * 2**30


def require_fits(size: float, what: str) -> None:
    require(
        size <= memory_limit(),
        f"{what} would take {size / 2**30:.3g} GiB, over the limit of {memory_limit() / 2**30:.3g} GiB "
        "(a quarter of this machine's memory); check the file's header, or use a larger machine",
    )
