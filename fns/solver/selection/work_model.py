"""The one model of time: the methods' counts of work, times a few rates of the machine.

It is a model and not a clock, so a solve takes the same path every time on the same number of threads.
`python -m fns.benchmark.rates` measures the rates.
"""

from dataclasses import dataclass
from typing import NamedTuple

from fns.preconditioners.linear_system import LinearSystem
from fns.preconditioners.method import Method, Tier
from fns.preconditioners.work import Work
from fns.runtime.threads import allowed_threads


class Rate(NamedTuple):
    nanoseconds: float  # for one count of real numbers, on one thread
    serial_share: float  # the share of that time which more threads do not shorten (Amdahl)
    complex_factor: float  # how many times longer complex numbers take


# One for each field of `Work`. Two cores show the serial shares only roughly.
RATES = {
    "streamed": Rate(0.7, 0.4, 2),
    "coarsened": Rate(36.0, 0.5, 1.5),
    "transformed": Rate(10.0, 0.2, 1.5),
    "ordered": Rate(50.0, 0.55, 1),
    "filled": Rate(35.0, 0.25, 1.5),
    "flops": Rate(0.04, 0.02, 4),
    "serial_flops": Rate(0.1, 1.0, 4),
}
# Seconds of Python, whatever the size of A.
_PER_SET_UP = 2e-3
_PER_ITERATION = 1e-4
_PER_SOLVE = 4e-4
# A direct fallback is no win for fns, so it runs first only if it saves this many seconds.
_WORTH_A_FALLBACK = 0.05
_VECTOR_PASSES = 8  # what a Krylov step or a check of x streams, in vectors


@dataclass(frozen=True)
class Cost:
    """Seconds for the set-up and for one iteration. In FGMRES, each iteration takes `growth` more than the last."""

    setup: float
    iteration: float
    iterations: float
    growth: float = 0.0
    # The part of the set-up that finds out what the rest will cost.
    analysis: float = 0.0

    def of(self, iterations: float) -> float:
        return iterations * (self.iteration + self.growth * iterations / 2)

    @property
    def total(self) -> float:
        return self.setup + self.of(self.iterations)


def seconds(work: Work, is_real: bool, threads: int) -> float:
    total = 0.0
    for kind, count in vars(work).items():
        rate = RATES[kind]
        share = rate.serial_share + (1 - rate.serial_share) / threads
        total += count * rate.nanoseconds * share * (1 if is_real else rate.complex_factor)
    return 1e-9 * total


def _seconds_for(system: LinearSystem, work: Work) -> float:
    return seconds(work, system.facts.real, allowed_threads())


def _outer_step(system: LinearSystem) -> Work:
    """The product with A is in double precision, so each entry counts twice."""
    return Work(streamed=2 * system.entries + _VECTOR_PASSES * system.unknowns)


def seconds_around_a_solve(system: LinearSystem) -> float:
    return _PER_SOLVE + _seconds_for(system, _outer_step(system))


def cost_of(method: Method, system: LinearSystem, iterations: float, counted: Work | None = None) -> Cost:
    """`counted` is the work of one application, if the set-up has counted it."""
    if (stated := method.stated_seconds(system)) is not None:
        return Cost(stated / 2, stated / 2 / iterations, iterations)
    effort = method.effort(system)
    setup = _seconds_for(system, effort.setup) + (_WORTH_A_FALLBACK if method.tier is Tier.DIRECT else _PER_SET_UP)
    step = (counted or effort.iteration) + _outer_step(system)
    analysis = _seconds_for(system, Work(ordered=effort.setup.ordered))
    growth = 0.0 if system.definite else _seconds_for(system, Work(streamed=system.unknowns))
    return Cost(setup, _seconds_for(system, step) + _PER_ITERATION, iterations, growth, analysis)


def work_of_one_iteration(method: Method, system: LinearSystem) -> Work:
    """Count a block's share of an iteration. A user's method has no counts, and is taken for one product with A."""
    return Work(streamed=system.entries) if method.tier is Tier.USERS else method.effort(system).iteration
