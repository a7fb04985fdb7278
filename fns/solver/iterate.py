"""Running one method on A x = b. Only a residual recomputed in double precision can end it as converged."""

import torch
from torch import Tensor

from fns.correctors.base import Approximation
from fns.kernels.vectors import norm, scaled, update
from fns.operators.operator import Operator
from fns.solver.cg import cg_cycle
from fns.solver.fgmres import fgmres_cycle
from fns.solver.monitor import Monitor, Patience

ACCELERATIONS = ("none", "cg", "fgmres")


def iterate(
    A: Operator,
    M: Approximation,
    work: torch.dtype,
    accelerate: str,
    b: Tensor,
    start: Tensor | None,
    monitor: Monitor,
    patience: Patience,
) -> Tensor | None:
    """The last iterate, or `start` (None for zero) if that was better. The monitor's last entry is its true residual.

    M works in the type `work`; b must not be zero.
    """
    unit = norm(b)
    r = b if start is None else A.residual(start, b)
    first = current = 1.0 if start is None else norm(r) / unit
    monitor.begin(first, patience)
    x, futile_cycles = None if start is None else start.clone(), 0
    cycle = cg_cycle if accelerate == "cg" else fgmres_cycle
    while current > monitor.rtol and monitor.stop is None:
        if accelerate == "none":  # Algorithm 2 of the paper
            step = M(r if work == r.dtype else scaled(r, 1.0, work))
            if x is None:
                x = step.to(b.dtype).contiguous()
            else:
                update(x, step)
            r = A.residual(x, b)
            monitor.record(current := norm(r) / unit)
            continue
        x = scaled(b, 0.0, b.dtype) if x is None else x
        cycle(A, M, work, x, scaled(r, 1.0, r.dtype) if r is b else r, unit, monitor)
        r = A.residual(x, b)
        previous, estimate, current = current, monitor.residuals[-1], norm(r) / unit
        monitor.residuals[-1] = current
        # The recurrence ran ahead of the truth, or had nothing left to add: more cycles meet the same rounding.
        futile_cycles += not current < (0.5 if estimate < 0.5 * current else 0.999) * previous
        if futile_cycles >= 2 or not current < torch.inf:
            monitor.stop = monitor.stop or "stalled"
    if not current <= first:
        monitor.residuals[-1] = first
        return start
    return x
