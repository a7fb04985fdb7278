"""The validation metric: how many iterations a model needs, read off a short solve."""

import math

import torch
from torch import Tensor

from fns.models.model import Model
from fns.operators.operator import Operator
from fns.solver.krylov.iterate import cycle, iterate
from fns.solver.krylov.monitor import Monitor, Patience
from fns.solver.krylov.target import Target
from fns.training.hparams import HParams

NEVER_CONVERGES = 1e6


def some_converged(metric: float) -> bool:
    """Whether any system behind a validation metric converged. The margin covers the rounding of its mean."""
    return metric < 0.99 * NEVER_CONVERGES


@torch.no_grad()
def iterations_needed(model: Model, A: Operator, f: Tensor, hparams: HParams) -> float:
    """Extrapolated at the rate of the later half of the solve, so that it varies smoothly."""
    monitor = Monitor(hparams.validation_rtol, hparams.validation_iterations)
    M, target = model.setup(A).apply, Target(A, f, None, monitor.rtol)

    def correct(r: Tensor) -> Tensor:
        return cycle(
            model.acceleration(hparams.accelerate), A, M, A.dtype, r, lambda: None, target.sizes.plain, monitor
        )

    iterate(target, correct, None, monitor, Patience(monitor.maxiter, 1.0))
    logs, middle = [math.log(max(r, 1e-16)) for r in monitor.residuals], monitor.iterations // 2
    rate = (logs[-1] - logs[middle]) / (monitor.iterations - middle)
    if not (rate < 0 and logs[-1] < 0):
        return NEVER_CONVERGES
    return min(monitor.iterations + (math.log(monitor.rtol) - logs[-1]) / rate, NEVER_CONVERGES)
