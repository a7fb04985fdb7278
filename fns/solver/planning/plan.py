"""The methods that suit one operator, sorted by cost, each set up when it is first needed."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import torch

from fns.concurrency import ProcessLock
from fns.errors import InputError, Unsuitable
from fns.kernels.compiling import NUMPY_TYPES
from fns.preconditioners.base import Cost, Estimate, Preconditioner, Tier
from fns.preconditioners.direct.sparse_lu import SparseLUMethod
from fns.preconditioners.inverse import Inverse, UsersInverse
from fns.preconditioners.linear_system import LinearSystem
from fns.solver.planning.choice import Choice
from fns.solver.planning.reuse import Kept, Reuse

# What a set-up raises when A is not what it was taken for.
_BREAKDOWNS = (ArithmeticError, np.linalg.LinAlgError, torch.linalg.LinAlgError)
# No iteration costs fewer nanoseconds per unknown. Beside an exact method that does, the others are asked only if
# it fails, because asking would take a tenth of the solve.
_CHEAPEST_ITERATION = 100
FEWEST_TOGETHER = 4
# Estimates are for the default tolerance.
_USUAL_DECADES = 6
# What a column costs among others that each have a thread, over what it costs alone.
_SIDE_BY_SIDE = 0.7
_ASKED_FIRST = (Tier.EXACT, Tier.OWN, Tier.LAST_RESORT)


@dataclass(frozen=True, eq=False)
class Entry:
    """A method that suits the system. With `wide`, it is set up as for a preconditioner, in double precision."""

    method: Preconditioner
    estimate: Estimate
    wide: bool = False

    @property
    def label(self) -> str:
        return self.estimate.label or self.method.name

    @property
    def is_last_resort(self) -> bool:
        return self.method.tier is Tier.LAST_RESORT


class Plan:
    """`seconds` is what each entry is thought to cost. Solves correct it, so the next right-hand side starts well."""

    def __init__(self, system: LinearSystem, choice: Choice, earlier: Reuse | None = None) -> None:
        self.system, self.facts, self.choice = system, system.facts, choice
        self.seconds: dict[Entry, float] = {}
        self.reasons: dict[str, str] = {}
        self._inverses: dict[tuple[Preconditioner, bool], Inverse] = {}
        self._lock, self._unasked = ProcessLock(), choice.candidates()
        self._earlier = earlier if earlier is not None and earlier.fits(self.facts) else None
        self._reuse: Reuse | None = None
        self._used: Entry | None = None
        self._record = 0, 0.0
        self._solves, self._per_solve = 0, dict[Entry, float]()
        self.kept: Entry | None = None
        self.preferred: Entry | None = None
        if self._earlier is not None and self._take_over(self._earlier):
            return
        self._ask([method for method in self._unasked if method.tier in _ASKED_FIRST])
        floor = system.cost(_CHEAPEST_ITERATION, 0, 1).total
        if not any(entry.estimate.exact and seconds < floor for entry, seconds in self.seconds.items()):
            self.ask_the_rest()
        if not (choice.columns >= FEWEST_TOGETHER and self.best_for(choice.columns, may_iterate=False)):
            self.first()

    def _take_over(self, earlier: Reuse) -> bool:
        """Whether the earlier method goes on. The others are then asked only if it fails."""
        if earlier.may_keep(self.facts) and earlier.estimate.cost.setup > 2 * earlier.estimate.cost.iteration:
            estimate, self._reuse = earlier.estimate, earlier.kept()
            self.kept = Entry(earlier.method, replace(estimate, cost=replace(estimate.cost, setup=0), exact=False))
            self.seconds = {self.kept: 0.0}
            return True
        # Where an exact method was chosen or passed over, new values may well change that.
        if earlier.method.tier in _ASKED_FIRST:
            return False
        vars(self.facts).update(earlier.pattern_facts)
        self._ask([method for method in self._unasked if method.name == earlier.method.name][:1])
        return any(self.inverse(entry) for entry in self.in_order())

    def record(self, entry: Entry, iterations: int, decades: float) -> None:
        """Note how a solve went, for the plan of the next A."""
        self._used, self._record = entry, (iterations, decades)
        if entry is self.kept and self._reuse is not None:
            self._reuse.record(iterations, decades)

    def amortise(self) -> None:
        """Note one more solve of a sequence. As many again are expected, which may pay for a dearer set-up."""
        if (used := self._used) is None or used is self.kept or used.estimate.exact:
            return
        self._solves, (iterations, decades) = self._solves + 1, self._record
        if self._solves == 1:
            self._per_solve = {used: used.estimate.cost.of(iterations * _USUAL_DECADES / max(decades, 1))}
            return
        self.ask_the_rest()

        def seconds(entry: Entry) -> float:
            cost, is_set_up = entry.estimate.cost, (entry.method, entry.wide) in self._inverses
            each = self._per_solve.get(entry, max(cost.of(cost.iterations), self.seconds[entry] - cost.setup))
            return each + (0 if is_set_up else cost.setup / self._solves)

        self.preferred = min((own for own in self.seconds if not own.is_last_resort), key=seconds, default=None)

    @property
    def renewal(self) -> float:
        """The seconds of a new set-up and a solve, in place of the kept one."""
        return math.inf if self._reuse is None else self._reuse.estimate.cost.total

    def give_up_kept(self) -> None:
        if self.kept is not None and self._reuse is not None:
            self._reuse.lost, self._earlier = math.inf, self._reuse
            self.seconds = {entry: seconds for entry, seconds in self.seconds.items() if entry is not self.kept}

    @property
    def reuse(self) -> Reuse | None:
        """For the next A."""
        entry = self._used or next(iter(self.in_order()), None)
        if entry is None or entry is self.kept:
            return self._reuse
        if (inverse := self._inverses.get((entry.method, entry.wide))) is None:
            return None
        reuse = Reuse.of(entry.method, entry.estimate, inverse, self.facts, self._earlier)
        if self._used is not None:
            reuse.record(*self._record)
        return reuse

    def best_for(self, columns: int, may_iterate: bool) -> Entry | None:
        """The method that should take this many right-hand sides as a block, if that beats one after another."""
        self.ask_the_rest()
        may_iterate = may_iterate and self.facts.real and self.system.definite

        def takes_blocks(entry: Entry) -> bool:
            is_able = entry.method.block_share is not None and entry is not self.kept
            return is_able and (entry.is_last_resort or may_iterate)

        def total(entry: Entry) -> float:
            cost, share = entry.estimate.cost, entry.method.block_share or 1
            each = max(self.seconds[entry] - cost.setup, cost.of(cost.iterations))
            each = share * each if takes_blocks(entry) else _SIDE_BY_SIDE * each + self.system.per_solve
            return cost.setup * ((entry.method, entry.wide) not in self._inverses) + columns * each

        best = min(self.seconds, key=total, default=None)
        return best if best is not None and takes_blocks(best) else None

    def _ask(self, methods: list[Preconditioner]) -> list[Entry]:
        answers = {method: method.estimate(self.system) for method in methods}
        entries = []
        for method, answer in answers.items():
            better = [own for own in methods if own.replaces is type(method) and not isinstance(answers[own], str)]
            if isinstance(answer, str) or better:
                self.reasons[method.name] = answer if isinstance(answer, str) else f"{better[0].name} takes its place"
            elif isinstance(answer, Estimate):
                entries.append(Entry(method, answer))
            else:
                accelerate = self.system.krylov if method.symmetric else "fgmres"
                entries.append(Entry(method, Estimate(Cost.about(answer, method.name), accelerate)))
        self.seconds = self.seconds | {entry: entry.estimate.cost.total for entry in entries}
        self._unasked = [method for method in self._unasked if method not in answers]
        return entries

    def ask_the_rest(self) -> list[Entry]:
        with self._lock():
            return self._ask(self._unasked)

    def in_order(self) -> list[Entry]:
        seconds = self.seconds
        return sorted(seconds, key=seconds.__getitem__)

    @property
    def can_hand_over(self) -> bool:
        return any(entry.is_last_resort for entry in self.seconds)

    @property
    def why_no_hand_over(self) -> str:
        return self.reasons.get(SparseLUMethod.name, "fallback is off")

    def _set_up(self, method: Preconditioner, linear: bool) -> Inverse:
        system, earlier = replace(self.system, linear=linear, asker=method.name), self._earlier
        if earlier is not None and earlier.method.name == method.name:
            with suppress(Unsuitable):
                if refreshed := earlier.inverse.refreshed(system):
                    return refreshed
        if isinstance(inverse := method.setup(system), Inverse):
            return inverse
        hermitian, dtype = method.symmetric and system.symmetric, NUMPY_TYPES[self.facts.A.dtype]
        return UsersInverse(inverse, method.name, hermitian, dtype, system.unknowns)

    def inverse(self, entry: Entry, linear: bool = False) -> Inverse | None:
        """None if the set-up finds that the method does not suit; it then leaves the plan."""
        if entry is self.kept and self._reuse is not None:
            return None if linear else Kept(self._reuse.inverse)
        key = entry.method, linear or entry.wide
        with self._lock():
            if key not in self._inverses:
                try:
                    self._inverses[key] = self._set_up(*key)
                except (Unsuitable, *_BREAKDOWNS) as error:
                    if entry.method.tier is Tier.OWN and not isinstance(error, Unsuitable):
                        raise
                    self.reasons[entry.method.name] = str(error)
                    self.seconds = {other: seconds for other, seconds in self.seconds.items() if other is not entry}
                    self.ask_the_rest()
                    return None
            return self._inverses[key]

    def first(self, linear: bool = False) -> tuple[Entry, Inverse]:
        if linear and self.kept is not None:
            self.ask_the_rest()
        while entries := [entry for entry in self.in_order() if not (linear and entry is self.kept)]:
            if inverse := self.inverse(entries[0], linear):
                return entries[0], inverse
        if self.choice.method is not None or self.choice.model is not None:
            name, reason = self.reasons.popitem()
            raise InputError(f"the method {name!r} does not suit A: {reason}")
        remedy = self.why_no_hand_over if self.choice.fallback else "leave fallback on, and SuperLU will solve it"
        raise InputError(f"no method suits A among those that fns has; {remedy}")
