"""Iterative refinement of rows whose unknowns are so small that a norm of the whole residual hides their error.

A solve for their residual alone corrects them, because it no longer sees the rounding of the other rows.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from fns.kernels.sparse import Matrix
from fns.kernels.vectors import norm
from fns.runtime.compiling import host
from fns.solver.krylov.target import EPS, MARGIN, Target
from fns.structure.fields import Fields

# Rows whose terms are smaller than this share of the largest row's are taken for zeros with rounding on them.
_RANGE = 1e-45
_MOST_ROUNDS = 8


@dataclass(frozen=True)
class Shortfall:
    """The residual of the rows that fail, how far the worst is over its limit, and the reduction that all need."""

    residual: Tensor
    excess: float
    reduction: float


PartTest = Callable[[Tensor], Shortfall | None]


def by_rows(target: Target, goal: float) -> PartTest:
    """Test the componentwise backward error of Oettli and Prager, |rᵢ| ≤ goal · (|A||x| + |b|)ᵢ, in any units."""
    magnitudes, weights = target.A.magnitudes(), 1.0 if target.weights is None else target.weights

    def test(x: Tensor) -> Shortfall | None:
        r = target.A.residual(x, target.b)
        terms = (magnitudes.apply(x.abs()) + target.b.abs()) * weights
        limits = goal * terms.clamp_min(_RANGE * terms.max())
        excess = r.abs() * weights / limits
        if excess.max() <= 1:
            return None
        r = r * (excess > 1)
        return Shortfall(r, float(excess.max()), float(limits[~(excess <= 1)].min() / norm(r, target.weights)))

    return test


def by_fields(target: Target, fields: Fields, couplings: Matrix) -> PartTest:
    """Test each field's residual against what drives it: its part of b, and the other fields' terms in its rows."""
    weights = 1.0 if target.weights is None else host(target.weights).ravel()
    sources = np.abs(host(target.b).ravel())

    def test(x: Tensor) -> Shortfall | None:
        r = target.A.residual(x, target.b)
        left = fields.norms(host(r).ravel() * weights)
        limits = target.rtol * fields.norms((sources + couplings @ host(x.abs()).ravel()) * weights)
        fails = (left > limits) & (limits > 0) & (np.arange(len(left)) > 0)
        if fails.any():
            terms = host(target.A.magnitudes().apply(x.abs())).ravel() + sources
            limits = np.maximum(limits, MARGIN * EPS * fields.norms(terms * weights))
            fails &= left > limits
        if not fails.any():
            return None
        rows = torch.from_numpy(fails[fields.labels]).to(r.device).view(r.shape)
        return Shortfall(
            r * rows, (left[fails] / limits[fails]).max(), limits[fails].min() / np.linalg.norm(left[fails])
        )

    return test


def refined(
    x: Tensor, test: PartTest, solve: Callable[[Shortfall], Tensor | None], near_enough: float = 1.0
) -> tuple[Tensor, float]:
    """Return x after some solves for its failing rows, and the excess that is left: at most 1 if none fails.

    An excess that has stopped falling below `near_enough` ends them early.
    """
    previous = np.inf
    for done in itertools.count():
        if (shortfall := test(x)) is None:
            return x, 1.0
        if not np.isfinite(shortfall.excess):
            break
        settled = previous / 2 < shortfall.excess <= near_enough
        if done == _MOST_ROUNDS or settled or (step := solve(shortfall)) is None:
            return x, shortfall.excess
        x, previous = x + step, shortfall.excess
    return x, np.inf
