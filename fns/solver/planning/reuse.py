"""What a plan takes over from that of an earlier A: as much of the set-up as still pays."""

import math
from dataclasses import dataclass, replace

import numpy as np
from torch import Tensor

from fns.kernels import pages
from fns.kernels.compiling import Array, host
from fns.preconditioners.base import Estimate, Preconditioner
from fns.preconditioners.direct.sparse_lu import SparseLU
from fns.preconditioners.inverse import Inverse
from fns.reading.facts import Facts
from fns.reading.pattern import Pattern

# An inverse is kept as it is while the diagonal has changed by less than this share of itself, and the phase of a wave
# across the grid by less than this many radians.
_MOST_CHANGE, _MOST_PHASE = 0.3, 2.0
_LONGEST_REST = 16


class Kept(Inverse):
    """The inverse of an earlier A. Its own layout is hidden, because the product in there is with that A."""

    def __init__(self, inverse: Inverse) -> None:
        self.inverse, self.description = inverse, f"{inverse.description}, kept from an earlier A"

    def __call__(self, r: Tensor) -> Tensor:
        return self.inverse(r)


def _kind(facts: Facts) -> tuple[object, ...]:
    return facts.A.grid, facts.A.dtype, facts.A.device, facts.symmetric, facts.oscillatory, facts.floating is None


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
        side = max(facts.A.grid) if facts.stencil else facts.A.points**0.5
        share = np.abs(sums - self.sums).mean() / np.abs(sums.real).mean()
        return bool(share / 2 * facts.wavenumber * side <= _MOST_PHASE)


@dataclass(frozen=True)
class Rest:
    """After a set-up that was not worth keeping, this many operators are `left` that do not try, out of `length`."""

    left: int = 0
    length: int = 0


@dataclass
class Reuse:
    """One method's set-up along a sequence.

    `rate` is its iterations per decade when it was new, and `lost` the seconds that keeping it has cost since. Once
    that is a set-up's worth, it is made anew.
    """

    method: Preconditioner
    inverse: Inverse
    estimate: Estimate
    made_for: Fingerprint
    rest: Rest
    rate: float = math.nan
    lost: float = 0.0
    times_kept: int = 0

    @property
    def is_spent(self) -> bool:
        return self.lost >= self.estimate.cost.setup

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
        """Whether any part of the set-up may serve the new operator."""
        is_alike = _kind(facts) == self.made_for.kind and Pattern.of(facts.A).resembles(self.made_for.pattern)
        # The last resort promises factors of the A at hand.
        return is_alike and not self.is_spent and not isinstance(self.inverse, SparseLU)

    def may_keep(self, facts: Facts) -> bool:
        """Whether the whole set-up may serve the new operator, if it `fits`."""
        cost = self.estimate.cost
        return not self.rest.left and cost.setup > 2 * cost.iteration and self.made_for.is_near(facts)

    def kept(self) -> "Reuse":
        return replace(self, times_kept=self.times_kept + 1)

    def record(self, iterations: int, decades: float) -> None:
        if not self.times_kept or math.isnan(self.rate):
            self.rate = iterations / max(decades, 1)
        else:
            self.lost += self.estimate.cost.iteration * max(iterations - math.ceil(self.rate * max(decades, 0.01)), 0)
