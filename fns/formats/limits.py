"""How much a file may ask us to hold."""

from fns.errors import require
from fns.runtime.memory import memory_limit


def require_fits(size: float, what: str) -> None:
    require(
        size <= memory_limit(),
        f"{what} would take {size / 2**30:.3g} GiB, over the limit of {memory_limit() / 2**30:.3g} GiB "
        "(a quarter of the memory that this process may use); check the file's header, or use a larger machine",
    )
