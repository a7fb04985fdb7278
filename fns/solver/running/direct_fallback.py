"""One right-hand side through the direct fallback: iterative refinement, and whether its x can be believed."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from fns.errors import Unsuitable
from fns.kernels.vectors import dot, norm
from fns.preconditioners.direct.sparse_lu import SparseLU
from fns.runtime.compiling import host
from fns.solver.krylov.target import EPS, Target
from fns.solver.running.acceptance import CONSISTENT, SOUND
from fns.solver.running.refinement import by_rows, refined

_GOAL = 8 * EPS  # the componentwise backward error that iterative refinement aims at
# Beside a tolerance, that error may be this much smaller. It then meets it in every field, unless A is very stiff.
_BELOW_RTOL = 1e-6
# A product this much smaller than its terms is zero but for rounding.
_NULL = 100 * EPS


@dataclass(frozen=True)
class DirectAnswer:
    """A direct solution. It is `sound` if it solves a system whose entries differ from the user's by rounding."""

    x: Tensor
    sound: bool
    factors: SparseLU


def _terms(target: Target, x: Tensor) -> Tensor:
    return target.A.magnitudes().apply(x.abs()) + target.b.abs()


def _refined(factors: SparseLU, target: Target, goal: float) -> tuple[float, DirectAnswer]:
    near_enough = max(SOUND / goal, 1)
    x, excess = refined(
        factors(target.b), by_rows(target, goal), lambda shortfall: factors(shortfall.residual), near_enough
    )
    return excess, DirectAnswer(x, excess <= near_enough, factors)


def solve_directly(factors: SparseLU, target: Target) -> DirectAnswer:
    goal = max(_GOAL, min(_BELOW_RTOL * target.rtol, SOUND))
    least, best = _refined(factors, target, goal)
    if factors.has_backup:
        # With replaced pivots, an enormous x can pass for a solution where there is none.
        if best.sound and (
            not factors.perturbed or target.residual(best.x)[1].equilibrated <= max(target.rtol, CONSISTENT)
        ):
            return best
        with suppress(Unsuitable):
            return solve_directly(factors.backup(), target)
        return replace(best, sound=False)
    if best.sound or factors.nudged:
        return best
    terms = host(_terms(target, best.x)).ravel()
    for others in factors.rescaled(terms if np.isfinite(terms).all() else None):
        excess, answer = _refined(others, target, goal)
        least, best = (excess, answer) if excess < least else (least, best)
        if best.sound:
            break
    return best


def is_singular(answer: DirectAnswer, target: Target) -> bool:
    """Return whether rounding the entries of A could change x as a whole, from one solve with a random such change."""
    if answer.factors.nudged:
        return True
    terms = _terms(target, answer.x)
    signs = torch.from_numpy(np.random.default_rng(0).standard_normal(terms.shape)).to(terms.device)
    moved = target.A.magnitudes().apply(answer.factors((EPS * terms * signs).to(target.b.dtype)).abs())
    # Measured by the terms of each row, so that no unit matters, in the rows that b cannot explain.
    cancelling = target.b.abs() < 1e-6 * terms
    return not (moved[cancelling] / terms[cancelling]).nanmedian() <= 0.01 if cancelling.any() else False


def is_inconsistent(answer: DirectAnswer, target: Target) -> bool:
    """Return whether b has a part along a left null vector of A that is too large for the tolerance.

    If A is singular, x is mostly a right null vector, and one solve with Aᴴ turns that into a left one.
    """
    if not 0 < (size := norm(answer.x)) < np.inf:
        return False
    y, adjoint = answer.factors.adjoint()(answer.x / size), target.A.adjoint
    y = y / norm(y)
    is_null = norm(adjoint.apply(y)) <= _NULL * norm(adjoint.magnitudes().apply(y.abs()))
    return is_null and abs(dot(y, target.b)) > max(target.rtol, CONSISTENT) * target.sizes.plain
