"""The residual history of one solve, and the decision to stop."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field

# An iteration whose residual has grown this much does not come back.
_DIVERGED = 1e8


@dataclass(frozen=True)
class Patience:
    """Progress has stalled when `window` iterations leave the best residual above `factor` times what it was."""

    window: int
    factor: float


@dataclass
class Monitor:
    """Residuals are relative. `stop` is None, "maxiter", "time", "diverged" or "stalled"."""

    rtol: float
    maxiter: int
    deadline: float = math.inf
    report: Callable[[int, float], None] | None = None
    residuals: list[float] = field(default_factory=list)
    stop: str | None = None
    _patience: Patience = Patience(200, 0.999)
    _best: list[float] = field(default_factory=list)

    @property
    def iterations(self) -> int:
        return len(self.residuals) - 1

    @property
    def out_of_budget(self) -> bool:
        return self.stop in ("maxiter", "time")

    def begin(self, residual: float, patience: Patience) -> None:
        """Start a method from an iterate with this true residual."""
        self.residuals[-1:] = [residual]
        self._patience, self._best = patience, []
        self.stop = "maxiter" if self.iterations >= self.maxiter else None

    def record(self, residual: float) -> bool:
        """Note one iteration, and say whether to go on."""
        self.residuals.append(residual)
        self._best.append(min(self._best[-1], residual) if self._best else residual)
        if self.report is not None:
            self.report(self.iterations, residual)
        window, factor = self._patience.window, self._patience.factor
        if not residual < _DIVERGED * max(self.residuals[0], 1.0):
            self.stop = "diverged"
        elif self.iterations >= self.maxiter:
            self.stop = "maxiter"
        elif time.perf_counter() > self.deadline:
            self.stop = "time"
        elif len(self._best) > window and self._best[-1] > factor * self._best[-1 - window]:
            self.stop = "diverged" if residual > 1e3 * self._best[-1] else "stalled"
        return self.stop is None and residual > self.rtol
