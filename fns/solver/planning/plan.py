"""The methods that suit one operator, sorted by cost, each set up when it is first needed."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import torch

from fns.concurrency import ProcessLock
from fns.errors import InputError, Unsuitable
from fns.preconditioners.base import Cost, Estimate, Preconditioner, Tier
from fns.preconditioners.direct.sparse_lu import SparseLUMethod
from fns.preconditioners.inverse import Inverse
from fns.preconditioners.linear_system import LinearSystem
from fns.preconditioners.users import estimate_of, set_up
from fns.solver.planning.choice import Choice
from fns.solver.planning.reuse import Fingerprint, Kept, Rest, Reuse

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
    """A method that suits the system. With `wide`, it is set up as for a preconditioner, in double precision.

    It has an `inverse` if that comes from an earlier A.
    """

    method: Preconditioner
    estimate: Estimate
    wide: bool = False
    inverse: Inverse | None = None

    def key(self, linear: bool = False) -> tuple[int, bool]:
        """Name its set-up by the identity of the method, because a user's may not be hashable."""
        return id(self.method), linear or self.wide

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
        self._inverses: dict[tuple[int, bool], Inverse] = {}
        self._lock, self._unasked = ProcessLock(), choice.candidates()
        self._rest = Rest() if earlier is None else earlier.next_rest
        self._reuse: Reuse | None = None
        self._used: Entry | None = None
        self._record = 0, 0.0
        self._solves, self._per_solve = 0, dict[Entry, float]()
        # The entry that runs on some or all of an earlier set-up. It is left if a new one would finish first.
        self.kept: Entry | None = None
        self.preferred: Entry | None = None
        earlier = earlier if earlier is not None and earlier.fits(self.facts) else None
        if earlier is not None and earlier.may_keep(self.facts):
            self._keep(earlier.kept(), Kept(earlier.inverse))
            return
        self._ask([method for method in self._unasked if method.tier in _ASKED_FIRST])
        floor = system.cost(_CHEAPEST_ITERATION, 0, 1).total
        if not any(entry.estimate.exact and seconds < floor for entry, seconds in self.seconds.items()):
            self.ask_the_rest()
        if earlier is not None:
            self._refresh(earlier)
        if not (choice.columns >= FEWEST_TOGETHER and self.best_for(choice.columns, may_iterate=False)):
            self.first()

    def _keep(self, reuse: Reuse, inverse: Inverse) -> None:
        estimate, self._reuse = reuse.estimate, reuse
        self.kept = Entry(
            reuse.method, replace(estimate, cost=replace(estimate.cost, setup=0), exact=False), inverse=inverse
        )
        self.seconds = self.seconds | {self.kept: 0.0}

    def _refresh(self, earlier: Reuse) -> None:
        """Start from the part of the set-up that depends only on the pattern, if its method is still the best."""
        best = next(iter(self.in_order()), None)
        if best is not None and best.method.name == earlier.method.name:
            with suppress(Unsuitable, *_BREAKDOWNS):
                if inverse := earlier.inverse.refreshed(replace(self.system, asker=best.method.name)):
                    made_for = Fingerprint.of(self.facts)
                    self._keep(replace(earlier.kept(), inverse=inverse, made_for=made_for), inverse)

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
            cost, is_set_up = entry.estimate.cost, entry.key() in self._inverses
            each = self._per_solve.get(entry, max(cost.of(cost.iterations), self.seconds[entry] - cost.setup))
            return each + (0 if is_set_up else cost.setup / self._solves)

        self.preferred = min((own for own in self.seconds if not own.is_last_resort), key=seconds, default=None)

    @property
    def renewal(self) -> float:
        """The seconds of a new set-up and a solve, in place of the kept one."""
        return math.inf if self._reuse is None else self._reuse.estimate.cost.total

    def give_up_kept(self) -> None:
        if self.kept is not None and self._reuse is not None:
            self._reuse.lost = math.inf
            self._rest = self._reuse.next_rest
            self.seconds = {entry: seconds for entry, seconds in self.seconds.items() if entry is not self.kept}

    @property
    def reuse(self) -> Reuse | None:
        """For the next A."""
        entry = self._used or next(iter(self.in_order()), None)
        if entry is None or entry is self.kept:
            return self._reuse
        if (inverse := self._inverses.get(entry.key())) is None:
            return None
        reuse = Reuse(entry.method, inverse, entry.estimate, Fingerprint.of(self.facts), self._rest)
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
            return cost.setup * (entry.key() not in self._inverses) + columns * each

        best = min(self.seconds, key=total, default=None)
        return best if best is not None and takes_blocks(best) else None

    def _ask(self, methods: list[Preconditioner]) -> list[Entry]:
        answers = [(method, estimate_of(method, self.system)) for method in methods]
        suiting, entries = [method for method, answer in answers if not isinstance(answer, str)], []
        for method, answer in answers:
            better = [other for other in suiting if other.replaces is type(method)]
            if isinstance(answer, str) or better:
                self.reasons[method.name] = answer if isinstance(answer, str) else f"{better[0].name} takes its place"
            elif isinstance(answer, Estimate):
                entries.append(Entry(method, answer))
            else:
                accelerate = self.system.krylov if method.symmetric else "fgmres"
                entries.append(Entry(method, Estimate(Cost.about(answer, method.name), accelerate)))
        self.seconds = self.seconds | {entry: entry.estimate.cost.total for entry in entries}
        self._unasked = [method for method in self._unasked if id(method) not in set(map(id, methods))]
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

    def inverse(self, entry: Entry, linear: bool = False) -> Inverse | None:
        """None if the set-up finds that the method does not suit; it then leaves the plan."""
        if entry.inverse is not None:
            return None if linear else entry.inverse
        key = entry.key(linear)
        with self._lock():
            if key not in self._inverses:
                try:
                    self._inverses[key] = set_up(
                        entry.method, replace(self.system, linear=key[1], asker=entry.method.name)
                    )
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
            name, reason = list(self.reasons.items())[-1]
            raise InputError(f"the method {name!r} does not suit A: {reason}")
        remedy = self.why_no_hand_over if self.choice.fallback else "leave fallback on, and SuperLU will solve it"
        raise InputError(f"no method suits A among those that fns has; {remedy}")
