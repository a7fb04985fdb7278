"""Running one method on A x = b. Only a residual recomputed in double precision can end it as converged."""

from collections.abc import Callable

import torch
from torch import Tensor

from fns.kernels.vectors import scaled, update
from fns.operators.operator import AnyOperator
from fns.preconditioners.inverse import Approximation
from fns.solver.krylov.cg import cg_cycle
from fns.solver.krylov.fgmres import fgmres_cycle
from fns.solver.krylov.monitor import Monitor, Patience, Stop
from fns.solver.krylov.target import Residuals, Target

ACCELERATIONS = ("none", "cg", "fgmres")


def cycle(
    accelerate: str,
    A: AnyOperator,
    M: Approximation,
    work: torch.dtype,
    r: Tensor,
    weigh: Callable[[], Tensor | None],
    unit: float,
    monitor: Monitor,
) -> Tensor:
    """Take one plain step (Algorithm 2 of the paper), or Krylov steps until the monitor stops. M works in `work`.

    `weigh` makes the residual's weights, so that a method that needs them in another form can let them go.
    """
    if accelerate == "none":
        return M(r if work == r.dtype else scaled(r, 1.0, work)).to(r.dtype)
    return (cg_cycle if accelerate == "cg" else fgmres_cycle)(A, M, work, r, weigh(), unit, monitor)


def iterate(
    target: Target, correct: Callable[[Tensor], Tensor], start: Tensor | None, monitor: Monitor, patience: Patience
) -> tuple[Tensor | None, Residuals]:
    """Add `correct(residual)` to x, at least once, until the target is met.

    Returns the last iterate, or `start` (None for zero) if that was better, with its true residuals.
    """
    r, first = target.residual(start)
    monitor.begin(first.plain, patience)
    x, reached, futile_cycles = start, first, 0
    while monitor.stop is None:
        before, previous, monitor.rtol = monitor.iterations, reached, target.limits.plain
        step = correct(r).contiguous()
        del r
        if x is not None:
            update(step, x)
        x = step
        r, reached = target.residual(x)
        target.allow_for_rounding(x, reached)
        excess = reached.over(target.limits)
        if monitor.iterations == before:
            monitor.record(excess * monitor.rtol)
            ran_ahead, gain = not target.rtol and reached.plain < 1e-9, 1e99
        else:
            ran_ahead, gain = monitor.residuals[-1] < 0.5 * excess * monitor.rtol, 0.999
        monitor.settle(reached.plain if excess < torch.inf else first.plain)
        if excess <= 1:
            return x, reached
        # The recurrence ran ahead of the truth, or had nothing left to add: more cycles meet the same rounding.
        futile_cycles += not excess < (0.5 if ran_ahead else gain) * previous.over(target.limits)
        if futile_cycles >= 2 + (reached.plain <= target.rtol) or not excess < torch.inf:
            monitor.stop = monitor.stop or Stop.STALLED
    if reached.over(target.limits) <= first.over(target.limits):
        return x, reached
    monitor.residuals[-1] = first.plain
    return start, first
