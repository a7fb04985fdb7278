"""What a solve returns or raises."""

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True, repr=False)
class Result:
    """The outcome of a solve. With several right-hand sides, each figure is that of the worst one.

    Attributes:
        x: the solution, in the kind and shape of b.
        converged: whether ‖b − Ax‖/‖b‖, recomputed in double precision for this x, met the tolerance.
        iterations: applications of the smoother and the correction.
        residuals: `iterations + 1` relative residuals. The first and the last are true ones; those between may be
            the Krylov method's estimates.
        reason: why the solve ended: a keyword, a colon and a sentence.
        method: what ran, in order.
        handed_over: whether a general sparse LU did the solve.

    Example:
        >>> import fns
        >>> result = fns.solve([[2, 0], [0, 4]], [1, 1])
        >>> result.converged, result.x, result.handed_over
        (True, [0.5, 0.25], False)
    """

    x: Any
    converged: bool
    iterations: int
    residuals: list[float]
    reason: str
    method: str
    handed_over: bool = False

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Pickles from before `handed_over` have only the word.
        vars(self).update({"handed_over": "SuperLU" in state["method"], **state})

    def __repr__(self) -> str:
        return (
            f"Result(converged={self.converged}, iterations={self.iterations}, "
            f"residual={self.residuals[-1]:.2e}, method={self.method!r})"
        )


class ConvergenceError(RuntimeError):
    """The tolerance was not met. `result` holds the last iterate and the history.

    Example:
        >>> import fns
        >>> try:
        ...     fns.solve([[1, -1], [-1, 1]], [1, 1])
        ... except fns.ConvergenceError as error:
        ...     error.result.reason.split(":")[0]
        'singular'
    """

    def __init__(self, result: Result) -> None:
        super().__init__(result)
        self.result = result

    def __str__(self) -> str:
        return f"{self.result.reason} (check=False returns the result instead of raising)"
