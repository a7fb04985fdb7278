"""One solve's way through a plan."""

import math
from dataclasses import replace

import torch

from fns.solver.krylov.monitor import Monitor, Patience, Stop
from fns.solver.options import DEFAULT_MAXITER
from fns.solver.planning.plan import Entry, Plan

# Beside a cheaper way out, a method is not given hundreds of iterations to show that it has stalled.
_EARLY_STALL = (60, 0.9)
# What slows one iteration down tends to slow the next one too.
_DOUBT = 2.0
# A second try in double precision with FGMRES is thought to cost this many times the first.
_CAREFUL = 3


class Turns:
    """Always the method with the least estimated time left, but first the one that a sequence prefers."""

    def __init__(self, plan: Plan) -> None:
        self._plan, self._waiting = plan, dict(plan.seconds)
        self._known, self._left_once = set(self._waiting), set[Entry]()

    def next(self) -> tuple[Entry, Patience] | None:
        self._waiting |= {entry: seconds for entry, seconds in self._plan.seconds.items() if entry not in self._known}
        self._known.update(self._waiting)
        if not self._waiting:
            return None
        entry = self._plan.preferred
        if entry is None or entry not in self._waiting or entry in self._left_once:
            entry = min(self._waiting, key=self._waiting.__getitem__)
        del self._waiting[entry]
        # The last resort must not find the iterations used up.
        most = 0.99 * DEFAULT_MAXITER if any(other.is_last_resort for other in self._waiting) else math.inf
        if entry is self._plan.kept:
            cost = entry.estimate.cost
            return entry, Patience(*_EARLY_STALL, cost, self._plan.renewal, most)
        if entry in self._left_once or not self._waiting:
            return entry, Patience(most=most)
        window, factor = _EARLY_STALL if self._plan.facts.elliptic else (Patience.window, Patience.factor)
        return entry, Patience(window, factor, entry.estimate.cost, min(self._doubted().values()), most)

    def _doubted(self) -> dict[Entry, float]:
        return {entry: seconds * (1 if entry.estimate.exact else _DOUBT) for entry, seconds in self._waiting.items()}

    def prefer_the_last_resort(self) -> None:
        self._waiting |= {entry: -1.0 for entry in self._waiting if entry.is_last_resort}

    def keep_only_the_last_resort(self) -> None:
        self._known.update(self._plan.seconds)
        self._waiting = {entry: seconds for entry, seconds in self._waiting.items() if entry.is_last_resort}

    def failed(self, entry: Entry, monitor: Monitor, iterations: int) -> None:
        """A slow method waits its turn again; one that broke down may have a more careful form."""
        estimate, plan = entry.estimate, self._plan
        plan.ask_the_rest()
        plan.preferred = None
        if entry is plan.kept:
            plan.give_up_kept()
        elif monitor.stop is Stop.SLOW:
            self._left_once.add(entry)
            seconds = estimate.cost.of(iterations + min(monitor.iterations_left(), 1e9))
            self._waiting = self._doubted() | {entry: seconds}
            if entry in plan.seconds:
                plan.seconds = plan.seconds | {entry: seconds}
        elif plan.choice.model is None and (estimate.accelerate, estimate.precision) != ("fgmres", torch.float64):
            careful = replace(estimate, accelerate="fgmres", precision=torch.float64, exact=False)
            wide = estimate.precision != torch.float64
            self._waiting[Entry(entry.method, careful, wide)] = _CAREFUL * estimate.cost.total
