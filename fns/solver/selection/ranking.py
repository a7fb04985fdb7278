"""The methods that suit one system, in the order of the table."""

import math
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass

from fns.preconditioners.inverse import Inverse
from fns.preconditioners.linear_system import LinearSystem
from fns.preconditioners.method import Iteration, Method, Tier
from fns.solver.selection.choice import Choice
from fns.solver.selection.table import Row
from fns.solver.selection.work_model import cost_of


@dataclass(frozen=True, eq=False)
class Candidate:
    """A method that suits the system, and the `iterations` that it is expected to take."""

    method: Method
    iteration: Iteration
    iterations: float
    # Whether it is set up as a fixed linear operator in double precision.
    linear: bool = False
    # A set-up that comes from an earlier A.
    inverse: Inverse | None = None

    @property
    def is_direct(self) -> bool:
        return self.method.tier is Tier.DIRECT


class Ranking:
    """The methods that suit. Rows are tried only as far as needed, as some detectors take several passes over A."""

    def __init__(self, system: LinearSystem, choice: Choice) -> None:
        self._system, self._rows, self._others = system, choice.rows(), choice.others()
        self._found: dict[Row, Candidate | None] = {}
        self._dropped: set[Method] = set()
        # Why a method does not run, by its name.
        self.reasons: dict[str, str] = {}

    def _candidate(self, row: Row) -> Candidate | None:
        if row not in self._found:
            self._found.setdefault(row, self._ask(row))
        return None if row.method in self._dropped else self._found[row]

    def _ask(self, row: Row) -> Candidate | None:
        if not row.condition(self._system):
            return None
        if reason := row.method.refusal(self._system):
            self.reasons[row.method.name] = reason
            return None
        iteration = row.method.iteration(self._system)
        return Candidate(row.method, iteration, 1 if iteration.exact else row.iterations)

    def _among(self, rows: list[Row]) -> Iterator[Candidate]:
        """Yield each method once, for the first of its rows that holds."""
        seen = set[Method]()
        for row in rows:
            if row.method not in seen and (candidate := self._candidate(row)):
                seen.add(row.method)
                yield candidate

    def all(self) -> list[Candidate]:
        return list(self._among([*self._rows, *self._others]))

    @property
    def direct(self) -> Candidate | None:
        return next(self._among([row for row in self._others if row.method.tier is Tier.DIRECT]), None)

    def has_dropped(self, candidate: Candidate) -> bool:
        return candidate.method in self._dropped

    def drop(self, method: Method, reason: str) -> None:
        self.reasons[method.name] = reason
        self._dropped.add(method)

    def _seconds(self, candidate: Candidate) -> float:
        return cost_of(candidate.method, self._system, candidate.iterations).total

    def first(self, without: Collection[Candidate] = ()) -> Candidate | None:
        """Return the first row that holds, or a user's method or the direct fallback if that would beat it."""
        leader = next((candidate for candidate in self._among(self._rows) if candidate not in without), None)
        others = [candidate for candidate in self._among(self._others) if candidate not in without]
        if not others:
            return leader
        limit = math.inf if leader is None else self._seconds(leader)
        return self.cheapest(others, self._seconds, lambda seconds: seconds < limit) or leader

    def cheapest(
        self, candidates: list[Candidate], seconds: Callable[[Candidate], float], pays: Callable[[float], bool]
    ) -> Candidate | None:
        """Return the cheapest candidate if its time `pays`. A method is analysed only once its lower bound does."""
        while candidates := [candidate for candidate in candidates if candidate.method not in self._dropped]:
            best = min(candidates, key=seconds)
            if not pays(seconds(best)):
                return None
            if not self.analyse(best):
                return best
        return None

    def analyse(self, candidate: Candidate) -> bool:
        """Return whether this made its prediction exact. It is dropped if it turns out not to fit."""
        is_new = candidate.method.analyse(self._system)
        if is_new and (reason := candidate.method.refusal(self._system)):
            self.drop(candidate.method, reason)
        return is_new
