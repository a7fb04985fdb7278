"""What a plan takes over from that of an earlier A: as much of the set-up as still pays."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from torch import Tensor

from fns.errors import Unsuitable
from fns.preconditioners.inverse import Inverse
from fns.preconditioners.linear_system import LinearSystem
from fns.preconditioners.method import Method
from fns.runtime import pages
from fns.runtime.compiling import Array, host
from fns.solver.selection.ranking import Candidate
from fns.solver.selection.work_model import Cost
from fns.structure.facts import Facts
from fns.structure.pattern import Pattern

_MOST_CHANGE = 0.3  # an inverse is kept while the diagonal has changed by less than this share of itself,
_MOST_PHASE = 2.0  # and the phase of a wave across the grid by less than this many radians
_LONGEST_REST = 16


class Kept(Inverse):
    """The inverse of an earlier A. Its own layout is hidden, because the product in there is with that A."""

    def __init__(self, inverse: Inverse) -> None:
        self.inverse, self.description = inverse, f"{inverse.description}, kept from an earlier A"

    def __call__(self, r: Tensor) -> Tensor:
        return self.inverse(r)


def _kind(facts: Facts) -> tuple[object, ...]:
    return (
        facts.A.grid,
        facts.A.dtype,
        facts.A.device,
        facts.symmetric,
        facts.oscillatory,
        facts.constant_null_space is None,
    )


@dataclass(frozen=True)
class Fingerprint:
    """What is compared of the operator that an inverse was made for."""

    kind: tuple[object, ...]
    pattern: Pattern
    diagonal: Array
    sums: Array

    @staticmethod
    def of(facts: Facts) -> "Fingerprint":
        return Fingerprint(
            _kind(facts), Pattern.of(facts.A), pages.copy(host(facts.A.diagonal).ravel()), facts.relative_sums
        )

    def is_near(self, facts: Facts) -> bool:
        diagonal, sums = host(facts.A.diagonal).ravel(), facts.relative_sums
        if diagonal.shape != self.diagonal.shape or sums.shape != self.sums.shape:
            return False
        for part in (slice(None, None, len(diagonal) // 256 | 1), slice(None)):
            new, old = diagonal[part], self.diagonal[part]
            if not (np.abs(new - old) <= _MOST_CHANGE * np.minimum(np.abs(new), np.abs(old))).all():
                return False
        if not facts.oscillatory:
            return True
        side = max(facts.A.grid) if facts.stencil else facts.A.unknowns**0.5
        share = np.abs(sums - self.sums).mean() / np.abs(sums.real).mean()
        return bool(share / 2 * facts.wavenumber * side <= _MOST_PHASE)


@dataclass(frozen=True)
class Rest:
    """A pause in reuse after a set-up that was not worth keeping. Of its `length` operators, some are `left`."""

    left: int = 0
    length: int = 0


@dataclass
class Reuse:
    """One method's set-up along a sequence.

    `rate` is its iterations per decade when it was new, and `lost` the seconds that keeping it has cost since. Once
    that is a set-up's worth, it is made anew.
    """

    candidate: Candidate
    inverse: Inverse
    cost: Cost
    made_for: Fingerprint
    rest: Rest
    rate: float = math.nan
    lost: float = 0.0
    times_kept: int = 0

    @property
    def is_spent(self) -> bool:
        return self.lost >= self.cost.setup

    @property
    def next_rest(self) -> Rest:
        """Return the rest for the set-up that replaces this one. It doubles whenever keeping fails at once."""
        if self.times_kept == 0:
            return replace(self.rest, left=max(self.rest.left - 1, 0))
        if self.times_kept == 1 and self.is_spent:
            length = min(2 * self.rest.length + 1, _LONGEST_REST)
            return Rest(length, length)
        return Rest()

    def fits(self, facts: Facts) -> bool:
        """Return whether any part of the set-up may serve the new operator."""
        is_alike = _kind(facts) == self.made_for.kind and Pattern.of(facts.A).resembles(self.made_for.pattern)
        # The direct fallback promises factors of the A at hand.
        return is_alike and not self.is_spent and not self.inverse.is_of_whole

    def may_keep(self, facts: Facts) -> bool:
        """Return whether the whole set-up may serve the new operator, if it `fits`."""
        cost = self.cost
        return not self.rest.left and cost.setup > 2 * cost.iteration and self.made_for.is_near(facts)

    def kept(self) -> "Reuse":
        return replace(self, times_kept=self.times_kept + 1)

    def record(self, iterations: int, decades: float) -> None:
        if not self.times_kept or math.isnan(self.rate):
            self.rate = iterations / max(decades, 1)
        else:
            self.lost += self.cost.iteration * max(iterations - math.ceil(self.rate * max(decades, 0.01)), 0)


class Solve(NamedTuple):
    candidate: Candidate
    iterations: int
    decades: float  # by which the residual fell


class CarryOver:
    """One plan's part in a sequence. `kept` runs on some or all of the earlier set-up, until a new one would pay."""

    def __init__(self, earlier: Reuse | None, facts: Facts) -> None:
        self._facts, self._rest = facts, Rest() if earlier is None else earlier.next_rest
        self._reuse = earlier if earlier is not None and earlier.fits(facts) else None
        self.kept: Candidate | None = None
        self.last_solve: Solve | None = None
        if self._reuse is not None and self._reuse.may_keep(facts):
            self._keep(self._reuse.kept(), Kept(self._reuse.inverse))

    def _keep(self, reuse: Reuse, inverse: Inverse) -> None:
        iteration = replace(reuse.candidate.iteration, exact=False)
        self._reuse, self.kept = reuse, replace(reuse.candidate, iteration=iteration, inverse=inverse)

    @property
    def may_refresh(self) -> bool:
        return self._reuse is not None and self.kept is None

    def refresh(self, best: Method, system: LinearSystem, breakdowns: tuple[type[Exception], ...]) -> None:
        """Start from the part of the set-up that depends only on the pattern, if its method is still the best."""
        earlier, self._reuse = self._reuse, None
        if earlier is not None and best.name == earlier.candidate.method.name:
            with suppress(Unsuitable, *breakdowns):
                if inverse := earlier.inverse.refreshed(replace(system, asker=best.name)):
                    self._keep(replace(earlier.kept(), inverse=inverse, made_for=Fingerprint.of(self._facts)), inverse)

    @property
    def renewal(self) -> Cost:
        """The cost of a new set-up and a solve, in place of the kept one."""
        assert self._reuse is not None
        return self._reuse.cost

    @property
    def kept_cost(self) -> Cost:
        return replace(self.renewal, setup=0)

    def record(self, solve: Solve) -> None:
        self.last_solve = solve
        if solve.candidate.inverse is not None and self._reuse is not None:
            self._reuse.record(solve.iterations, solve.decades)

    def give_up(self) -> None:
        if self._reuse is not None:
            self._reuse.lost = math.inf
            self.kept, self._rest = None, self._reuse.next_rest

    def for_next(self, candidate: Candidate, inverse: Inverse, cost: Cost) -> Reuse | None:
        if candidate.inverse is not None:
            return self._reuse
        reuse = Reuse(candidate, inverse, cost, Fingerprint.of(self._facts), self._rest)
        if self.last_solve is not None:
            reuse.record(self.last_solve.iterations, self.last_solve.decades)
        return reuse
