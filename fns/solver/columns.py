"""Solving for any number of right-hand sides, each scaled to a safe range, and joining their histories."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from fns.kernels.vectors import norm
from fns.solver.monitor import Monitor
from fns.solver.result import Result
from fns.solver.system import System, power_of_two_scale
from fns.solver.vectors import largest_entry


@dataclass(frozen=True)
class Options:
    rtol: float
    maxiter: int
    accelerate: str
    report: Callable[[int, float], None] | None = None
    deadline: float = math.inf


def relative_residual(system: System, x: Tensor, b: Tensor) -> float:
    """For one column in the user's units. A real operator takes the two parts of a complex vector separately."""
    scale = power_of_two_scale(largest_entry("b", b))
    x, b = x.to(b.dtype) * (scale / system.scale), b * scale
    if b.is_complex() and not system.A.dtype.is_complex:
        x, b = torch.cat([x.real, x.imag]), torch.cat([b.real, b.imag])
    return norm(system.A.residual(x, b)) / (norm(b) or 1.0)


def _padded(result: Result, iterations: int) -> list[float]:
    return result.residuals + result.residuals[-1:] * (iterations - result.iterations)


def _joined(results: list[Result], x: Tensor, combine: Callable[..., float]) -> Result:
    iterations = max(result.iterations for result in results)
    residuals = [combine(*values) for values in zip(*(_padded(result, iterations) for result in results), strict=True)]
    worst = max(results, key=lambda result: (not result.converged, result.iterations, result.residuals[-1]))
    return replace(worst, x=x, iterations=iterations, residuals=residuals)


def _solve_one(system: System, b: Tensor, x0: Tensor | None, options: Options) -> Result:
    size = largest_entry("b", b)
    if size == 0:
        return Result(torch.zeros_like(b), True, 0, [0.0], "converged: b is zero", "none needed")
    if x0 is not None and (residual := relative_residual(system, x0, b)) <= options.rtol:
        return Result(x0.clone(), True, 0, [residual], "converged: x0 already meets the tolerance", "none needed")
    if b.is_complex() and not system.A.dtype.is_complex:
        return _solve_parts(system, b, x0, options, power_of_two_scale(size))

    scale = power_of_two_scale(size)
    to_user = system.scale / scale
    monitor = Monitor(options.rtol, options.maxiter, options.deadline, options.report)
    start = None if x0 is None else x0 / to_user
    x, reason, ran = system.solve(b if scale == 1 else b * scale, start, options.accelerate, monitor)
    x = torch.zeros_like(b) if x is None else x
    if to_user != 1:
        x = x * to_user
        if reason.startswith("converged") and not relative_residual(system, x, b) <= options.rtol:
            reason = "precision: the solution is outside the range of double precision; rescale A or b"
    method = "; then ".join(ran) or "none"
    return Result(x, reason.startswith("converged"), monitor.iterations, monitor.residuals, reason, method)


def _solve_parts(system: System, b: Tensor, x0: Tensor | None, options: Options, scale: float) -> Result:
    """If the real and the imaginary part each meet the tolerance, so does the whole."""
    parts = [b.real.contiguous(), b.imag.contiguous()]
    starts = [None, None] if x0 is None else [x0.real.contiguous(), x0.imag.contiguous()]
    real, imaginary = (_solve_one(system, part, start, options) for part, start in zip(parts, starts, strict=True))
    shares = [norm(part * scale) / norm(b * scale) for part in parts]
    x = torch.complex(real.x, imaginary.x)
    return _joined([real, imaginary], x, lambda first, second: math.hypot(shares[0] * first, shares[1] * second))


def solve_columns(system: System, b: Tensor, x0: Tensor | None, options: Options) -> Result:
    """The result for b (columns, *grid), with x as a tensor like b."""
    if len(b) == 1:
        return _solve_one(system, b, x0, options)
    for column in b:
        largest_entry("b", column)
    results = [_solve_one(system, b[k : k + 1], None if x0 is None else x0[k : k + 1], options) for k in range(len(b))]
    return _joined(results, torch.cat([result.x for result in results]), max)
