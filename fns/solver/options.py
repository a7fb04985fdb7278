"""The options of one solve, checked."""

import math
import numbers
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from fns.errors import require
from fns.registry import require_choice
from fns.solver.krylov.iterate import ACCELERATIONS

DEFAULT_MAXITER = 10_000


@dataclass(frozen=True)
class Options:
    """The checked options of one solve.

    With both tolerances zero, the solve goes as far as rounding allows. `project` drops what no x can match.
    """

    rtol: float
    maxiter: int = DEFAULT_MAXITER
    accelerate: str = "auto"
    atol: float = 0.0
    callback: Callable[[float], object] | None = None
    transpose: bool = False
    deadline: float = math.inf
    project: bool = False


def _is_between(value: Any, low: float) -> bool:
    return isinstance(value, numbers.Real) and low <= float(value) < math.inf


def checked_options(
    rtol: Any, maxiter: Any, accelerate: Any, atol: Any = 0.0, callback: Any = None, transpose: Any = False
) -> Options:
    require(_is_between(atol, 0), f"atol must be a number that is not negative, got {atol!r}")
    require(_is_between(rtol, 0) and (rtol or atol), f"rtol must be a positive number, or zero with atol, got {rtol!r}")
    maxiter = DEFAULT_MAXITER if maxiter is None else maxiter
    is_count = _is_between(maxiter, 0) and maxiter == int(maxiter)
    require(is_count, f"maxiter must be None or a whole number that is not negative, got {maxiter!r}")
    require_choice("accelerate", accelerate, ("auto", *ACCELERATIONS))
    require_choice("transpose", transpose, (False, True))
    if not (callback is None or callable(callback)):
        raise TypeError(f"callback must be a function of the relative residual, got {callback!r}")
    return Options(float(rtol), int(maxiter), accelerate, float(atol), callback, bool(transpose))
