"""The validation metric: how many iterations a model needs, read off a short solve."""

import itertools
import math
from typing import Any

import torch
from torch import Tensor

from fns.models.model import Model
from fns.training.hparams import HParams
from fns.training.unrolled import iterations, length

NEVER_CONVERGES = 1e6
_DIVERGED = 1e8
# Looking at the residuals makes a device wait, so it is done once in this many iterations.
_BETWEEN_LOOKS = 4


def some_converged(metric: float) -> bool:
    """Return whether any system behind a validation metric converged. The margin covers the rounding of its mean."""
    return metric < 0.99 * NEVER_CONVERGES


def _extrapolated(residuals: list[float], rtol: float) -> float:
    """Count the iterations to `rtol` at the rate of the later half of the history, so that it varies smoothly."""
    done = next((k for k, r in enumerate(residuals) if not rtol < r < _DIVERGED), len(residuals) - 1)
    if not residuals[done] < 1:
        return NEVER_CONVERGES
    middle, last = (math.log(max(residuals[k], 1e-16)) for k in (done // 2, done))
    rate = (last - middle) / (done - done // 2)
    return min(done + (math.log(rtol) - last) / rate, NEVER_CONVERGES) if rate < 0 else NEVER_CONVERGES


@torch.no_grad()
def iterations_needed(model: Model, A: Any, f: Tensor, hparams: HParams) -> list[float]:
    """Return the metric of each system of the batch."""
    rtol, f = hparams.validation_rtol, f / length(f)
    steps = iterations(A, model.setup(A).apply, f, model.acceleration(hparams.accelerate))
    history, running = [length(f).flatten()], f.new_ones(len(f), dtype=torch.bool)
    for done, (*_, r) in enumerate(itertools.islice(steps, hparams.validation_iterations), 1):
        history.append(sizes := length(r).flatten())
        running &= (sizes > rtol) & (sizes < _DIVERGED)
        if done % _BETWEEN_LOOKS == 0 and not running.any():
            break
    return [_extrapolated(residuals, rtol) for residuals in torch.stack(history, 1).tolist()]
