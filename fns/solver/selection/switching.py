"""One solve's way through a plan. A method is left when its convergence shows that another would be quicker."""

import functools
import math
from dataclasses import replace

import torch

from fns.solver.krylov.monitor import Monitor, Patience, Stop
from fns.solver.options import DEFAULT_MAXITER
from fns.solver.selection.plan import Plan
from fns.solver.selection.ranking import Candidate
from fns.solver.selection.work_model import Cost

# Beside another way out, an elliptic solve has stalled when this many iterations gain less than a tenth.
_EARLY_STALL = Patience(window=60, factor=0.9)
_DOUBT = 2.0  # what slows one iteration down tends to slow the next one too, by this factor
_CAREFUL = 3  # a second try with FGMRES in double precision is expected to take this many times the iterations
# Krylov methods often start slowly, so a method's rate counts only once it has used a share of the other's time.
_GRACE = 0.15
_GRACE_WITHOUT_PROGRESS = 0.04  # if it has not halved the residual in twice its usual iterations
# The residual of CG often rises at first, so a rate needs half the usual iterations, within these limits.
_FEWEST_TO_JUDGE = 4
_ENOUGH_TO_JUDGE = 8
_OVERDUE = 30
_ENOUGH_TO_GIVE_UP = 100


def seconds_left(cost: Cost, monitor: Monitor) -> float:
    return cost.of(monitor.steps + min(monitor.iterations_left(), 1e9)) - cost.of(monitor.steps)


def is_worth_leaving(cost: Cost, monitor: Monitor, other_seconds: float) -> bool:
    """Return whether the method that is running should be left for one that takes `other_seconds`."""
    if monitor.steps < min(max(cost.iterations / 2, _FEWEST_TO_JUDGE), _ENOUGH_TO_JUDGE):
        return False
    is_stuck = monitor.steps >= 2 * cost.iterations and monitor.reduction > 0.5
    spent = cost.of(monitor.steps)
    if cost.setup + spent < (_GRACE_WITHOUT_PROGRESS if is_stuck else _GRACE) * other_seconds:
        return False
    # A method that keeps promising to finish soon is believed less and less.
    return seconds_left(cost, monitor) > other_seconds * min(other_seconds / (spent or 1), 1)


class Schedule:
    """The order of one solve's attempts: first the plan's leader, then the candidate with the least expected time."""

    def __init__(self, plan: Plan) -> None:
        self._plan, self._tried = plan, set[Candidate]()
        self._paused: dict[Candidate, float] = {}  # with the seconds that each still needs
        self._left_as_slow: list[Candidate] = []
        self._careful: list[Candidate] = []
        self._has_failed = self._direct_first = self._direct_only = False

    def prefer_direct(self) -> None:
        self._direct_first = True

    def keep_only_direct(self) -> None:
        self._direct_first = self._direct_only = True

    def _untried(self) -> list[Candidate]:
        return [other for other in (*self._plan.ranking.all(), *self._careful) if other not in self._tried]

    def _seconds(self, candidate: Candidate) -> float:
        if candidate in self._paused:
            return self._paused[candidate]
        return self._plan.seconds(candidate) * (1 if candidate.iteration.exact else _DOUBT)

    def _pick(self) -> Candidate | None:
        direct = self._plan.ranking.direct
        if self._direct_first and direct is not None and direct not in self._tried:
            return direct
        if self._direct_only:
            return None
        if not self._has_failed:
            return self._plan.leader(self._tried)
        # A method that was just left, or left twice, waits for all others. Otherwise it could be restarted for ever.
        left = self._left_as_slow
        rested = [other for other in self._paused if other is not left[-1] and left.count(other) == 1]
        cheapest = functools.partial(self._plan.ranking.cheapest, seconds=self._seconds, pays=lambda seconds: True)
        return cheapest([*self._untried(), *rested]) or cheapest(list(self._paused))

    def next(self) -> tuple[Candidate, Patience] | None:
        if (candidate := self._pick()) is None:
            return None
        plan, is_resumed = self._plan, self._paused.pop(candidate, None) is not None
        self._tried.add(candidate)
        # The direct fallback must not find the iterations used up.
        has_fallback = plan.ranking.direct is not None and plan.ranking.direct not in self._tried
        most = 0.99 * DEFAULT_MAXITER if has_fallback else math.inf
        if candidate.inverse is not None:
            return candidate, replace(_EARLY_STALL, most=most, is_too_slow=self._has_aged)
        if plan.choice.runs_alone:
            return candidate, Patience()
        patience = _EARLY_STALL if plan.facts.elliptic and not is_resumed else Patience()
        is_too_slow = functools.partial(self._is_too_slow, candidate, is_resumed)
        return candidate, replace(patience, most=most, is_too_slow=is_too_slow)

    def _has_aged(self, monitor: Monitor) -> bool:
        carry_over = self._plan.carry_over
        return is_worth_leaving(carry_over.kept_cost, monitor, carry_over.renewal.total)

    def _is_hopeless(self, monitor: Monitor) -> bool:
        """A system that is too large to factor has costly iterations, so they are not all spent in vain."""
        is_too_large = self._plan.choice.fallback and self._plan.ranking.direct is None
        return is_too_large and monitor.steps >= _ENOUGH_TO_GIVE_UP and monitor.iterations_left() > 3 * monitor.maxiter

    def _is_too_slow(self, candidate: Candidate, is_resumed: bool, monitor: Monitor) -> bool:
        # In a long run, a look at every step would take longer than the steps.
        if monitor.steps < _FEWEST_TO_JUDGE or monitor.steps % (monitor.steps // 50 + 1):
            return False
        if self._is_hopeless(monitor):
            return True
        cost = self._plan.cost(candidate)
        # While it is on schedule, the other rows' detectors need not run.
        if not is_worth_leaving(cost, monitor, cost.total):
            return False
        # A later row is a worse guess than this one, so it must wait until this one is overdue.
        is_overdue = monitor.steps >= min(cost.iterations, _OVERDUE) and not is_resumed
        others = [other for other in self._untried() if other.is_direct or is_overdue]
        # Krylov methods have plateaus. Until this one has cost as much as an analysis, that may well be wasted.
        spent = cost.setup + cost.of(monitor.steps)
        others = [other for other in others if self._plan.cost(other).analysis <= spent]
        pays = functools.partial(is_worth_leaving, cost, monitor)
        return self._plan.ranking.cheapest(others, self._seconds, pays) is not None

    def failed(self, candidate: Candidate, monitor: Monitor) -> None:
        """A slow method may be resumed later. One that broke down may have a more careful form."""
        plan, iteration = self._plan, candidate.iteration
        plan.preferred = None
        if candidate.inverse is not None:
            plan.carry_over.give_up()
            return
        self._has_failed = True
        if monitor.stop is Stop.SLOW:
            self._left_as_slow.append(candidate)
            cost = plan.cost(candidate)
            seconds = cost.of(monitor.steps) + seconds_left(cost, monitor)
            if not self._is_hopeless(monitor):
                self._paused[candidate] = seconds
            plan.projected = plan.projected | {candidate: seconds}
        elif plan.choice.model is None and (iteration.accelerate, iteration.precision) != ("fgmres", torch.float64):
            careful = replace(iteration, accelerate="fgmres", precision=torch.float64, exact=False)
            linear = iteration.precision != torch.float64
            self._careful.append(Candidate(candidate.method, careful, _CAREFUL * candidate.iterations, linear))
