"""The residual history of one solve, and the decision to stop or to leave a method."""

import itertools
import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from enum import StrEnum

from fns.errors import PROGRESS
from fns.runtime.foreign_threads import BLAS_THREADS

# An iteration whose residual has grown this much does not come back.
_DIVERGED = 1e8
# Fixing values can leave a residual far above ‖b‖ on the other rows, so the first one may be large, but not this large.
_LARGEST = 1e40
_SECONDS_BETWEEN_REPORTS = 10.0


class Stop(StrEnum):
    """Why an iteration or a solve ended. The last two only lead on to another method, and never reach the user."""

    CONVERGED = "converged"
    MAXITER = "maxiter"
    TIME = "time"
    STALLED = "stalled"
    DIVERGED = "diverged"
    SINGULAR = "singular"
    PRECISION = "precision"
    SLOW = "slow"
    SUSPECT = "suspect"


@dataclass(frozen=True)
class Patience:
    """The limits on one method.

    A method has stalled when `window` iterations leave the best residual above `factor` times what it was. It gives up
    once the solve has taken `most` iterations, or when the selection says that it `is_too_slow`.
    """

    window: int = 400
    factor: float = 0.99
    most: float = math.inf
    is_too_slow: Callable[["Monitor"], bool] | None = None


@dataclass
class Monitor:
    """The relative residuals of one solve. `stop` is None while the iteration may go on."""

    rtol: float
    maxiter: int
    deadline: float = math.inf
    callback: Callable[[float], object] | None = None
    residuals: list[float] = field(default_factory=list)
    stop: Stop | None = None
    _patience: Patience = field(default_factory=Patience)
    _best: list[float] = field(default_factory=list)
    _reported: int = 0
    _last_logged: float = field(default_factory=time.perf_counter)

    @property
    def iterations(self) -> int:
        return len(self.residuals) - 1

    @property
    def state(self) -> str:
        return f"the relative residual is {self.residuals[-1]:.1e} after {self.iterations} iteration(s)"

    @property
    def steps(self) -> int:
        """The iterations of the method that is running."""
        return len(self._best)

    @property
    def reduction(self) -> float:
        """That method's best residual over its first."""
        return self._best[-1] / self._best[0]

    @property
    def out_of_budget(self) -> bool:
        return self.stop in (Stop.MAXITER, Stop.TIME)

    def begin(self, residual: float, patience: Patience) -> None:
        """Start a method from an iterate with this true residual."""
        self.residuals[-1:] = [residual]
        self._patience, self._best = patience, []
        self.stop = Stop.MAXITER if self.iterations >= self.maxiter else None

    def record(self, residual: float) -> bool:
        """Note one iteration, and say whether to go on."""
        self._report()
        self.residuals.append(residual)
        self._best.append(min(self._best[-1] if self._best else _LARGEST, residual))
        if (now := time.perf_counter()) > self._last_logged + _SECONDS_BETWEEN_REPORTS:
            self._last_logged = now
            PROGRESS.info("%s; about %.0f more at this rate", self.state, self.iterations_left())
        window, factor = self._patience.window, self._patience.factor
        if not residual < _DIVERGED * max(self._best[0], self.residuals[0], 1.0):
            self.stop = Stop.DIVERGED
        elif self.iterations >= self.maxiter:
            self.stop = Stop.MAXITER
        elif now > self.deadline:
            self.stop = Stop.TIME
        elif len(self._best) > window and self._best[-1] > factor * self._best[-1 - window]:
            self.stop = Stop.DIVERGED if residual > 1e3 * self._best[-1] else Stop.STALLED
        elif self.iterations >= self._patience.most:
            self.stop = Stop.STALLED
        elif residual > self.rtol and self._patience.is_too_slow and self._patience.is_too_slow(self):
            self.stop = Stop.SLOW
        return self.stop is None and residual > self.rtol

    def settle(self, residual: float) -> None:
        """Replace the last estimate by the true residual."""
        self.residuals[-1] = residual
        self._report()

    def extend(self, iterations: int, meanwhile: float, last: float) -> None:
        """Note iterations that this monitor did not watch."""
        for residual in [meanwhile] * (iterations - 1) + [last]:
            self.residuals.append(residual)
            self._report()

    def _report(self) -> None:
        if self.callback is not None and self._reported < self.iterations:
            self._reported = self.iterations
            BLAS_THREADS.released(self.callback, self.residuals[-1])

    def iterations_left(self) -> float:
        """Extrapolate from the later half of the steps since this method's peak. CG's residual often rises at first."""
        history = self.residuals[len(self.residuals) - self.steps :]
        best = list(itertools.accumulate(history[history.index(max(history)) :], min)) if history else []
        middle = (len(best) - 1) // 2
        if middle < 0 or not best[-1] < best[middle]:
            return math.inf
        if best[-1] <= self.rtol:
            return 0.0
        return math.log(self.rtol / best[-1]) * (len(best) - 1 - middle) / math.log(best[-1] / best[middle])
