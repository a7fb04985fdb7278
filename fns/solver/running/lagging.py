"""Rows that lag behind although a norm of the whole residual is small, because their unknowns are far smaller.

A solve for their residual alone mends them: it no longer sees the rounding of the other rows.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from fns.kernels.compiling import host
from fns.kernels.sparse import Matrix
from fns.kernels.vectors import norm
from fns.reading.fields import Fields
from fns.solver.krylov.target import EPS, MARGIN, Target

# Rows whose terms are smaller than this share of the largest row's are taken for zeros with rounding on them.
_RANGE = 1e-45
_MOST_ROUNDS = 8


@dataclass(frozen=True)
class Lag:
    """The lagging rows' residual, how far the worst is over its limit, and the reduction that would mend them all."""

    residual: Tensor
    excess: float
    reduction: float


LagTest = Callable[[Tensor], Lag | None]


def by_rows(target: Target, goal: float) -> LagTest:
    """The componentwise backward error of Oettli and Prager: |rᵢ| ≤ goal · (|A||x| + |b|)ᵢ, which no unit changes."""
    magnitudes, weights = target.A.magnitudes(), 1.0 if target.weights is None else target.weights

    def test(x: Tensor) -> Lag | None:
        r = target.A.residual(x, target.b)
        terms = (magnitudes.apply(x.abs()) + target.b.abs()) * weights
        limits = goal * terms.clamp_min(_RANGE * terms.max())
        excess = r.abs() * weights / limits
        if excess.max() <= 1:
            return None
        r = r * (excess > 1)
        return Lag(r, float(excess.max()), float(limits[~(excess <= 1)].min() / norm(r, target.weights)))

    return test


def by_fields(target: Target, fields: Fields, couplings: Matrix) -> LagTest:
    """Each field's residual against what drives that field: its part of b, and the other fields' terms in its rows."""
    weights = 1.0 if target.weights is None else host(target.weights).ravel()
    sources = np.abs(host(target.b).ravel())

    def test(x: Tensor) -> Lag | None:
        r = target.A.residual(x, target.b)
        left = fields.norms(host(r).ravel() * weights)
        limits = target.rtol * fields.norms((sources + couplings @ host(x.abs()).ravel()) * weights)
        lags = (left > limits) & (limits > 0) & (np.arange(len(left)) > 0)
        if lags.any():
            terms = host(target.A.magnitudes().apply(x.abs())).ravel() + sources
            limits = np.maximum(limits, MARGIN * EPS * fields.norms(terms * weights))
            lags &= left > limits
        if not lags.any():
            return None
        rows = torch.from_numpy(lags[fields.labels]).to(r.device).view(r.shape)
        return Lag(r * rows, (left[lags] / limits[lags]).max(), limits[lags].min() / np.linalg.norm(left[lags]))

    return test


def caught_up(
    x: Tensor, test: LagTest, solve: Callable[[Lag], Tensor | None], near_enough: float = 1.0
) -> tuple[Tensor, float]:
    """x after some solves for its lagging rows, and the excess that is left: at most 1 if none lags.

    An excess that has stopped falling below `near_enough` ends them early.
    """
    previous = np.inf
    for done in itertools.count():
        if (lag := test(x)) is None:
            return x, 1.0
        if not np.isfinite(lag.excess):
            break
        settled = previous / 2 < lag.excess <= near_enough
        if done == _MOST_ROUNDS or settled or (step := solve(lag)) is None:
            return x, lag.excess
        x, previous = x + step, lag.excess
    return x, np.inf
