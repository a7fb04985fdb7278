"""The one test of an answer. Its true residual must meet the `Target`, as a whole and in each part of the system."""

from torch import Tensor

from fns.solver.krylov.target import Residuals, Target
from fns.solver.running.refinement import PartTest, by_fields, by_rows
from fns.solver.system import System

SOUND = 1e-12  # the largest componentwise backward error that counts as rounding
CONSISTENT = 1e-10  # a relative residual up to this is one of a consistent system, even if A is singular
SUSPECT = 1e-8  # rounding above this share of b may hide a contradiction, which only factors can tell


def part_test(system: System, target: Target) -> PartTest | None:
    """Return the test of each field, or for a solve to rounding, of each row. Return None if there are no parts."""
    if not target.rtol:
        return by_rows(target, SOUND)
    return None if system.fields is None else by_fields(target, system.fields, system.field_couplings)


def in_norm(target: Target, x: Tensor) -> tuple[Residuals, bool]:
    """Return the true residuals of x, and whether they meet the target's limits."""
    reached = target.residual(x)[1]
    target.allow_for_rounding(x, reached)
    return reached, reached.over(target.limits) <= 1


def accepted(system: System, target: Target, x: Tensor) -> Residuals | None:
    """Return the true residuals of an x that was found without a monitor, or None if it fails any test."""
    reached, holds = in_norm(target, x)
    if not target.rtol:
        holds = max(reached.plain, reached.equilibrated) <= CONSISTENT
    test = part_test(system, target) if holds else None
    return reached if holds and (test is None or test(x) is None) else None
