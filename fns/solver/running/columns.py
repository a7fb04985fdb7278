"""Solving for any number of right-hand sides, each scaled to a safe range, and joining their histories."""

import math
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from fns.kernels.vectors import norm
from fns.runtime.compiling import empty_beside
from fns.runtime.threads import side_by_side
from fns.solver.krylov.monitor import Monitor, Stop
from fns.solver.krylov.target import Residuals, Target
from fns.solver.options import Options
from fns.solver.result import Result
from fns.solver.running.acceptance import accepted, in_norm
from fns.solver.running.attempts import Attempts
from fns.solver.running.diagnosis import Verdict
from fns.solver.running.together import solve_together
from fns.solver.system import System
from fns.solver.tensors.vectors import largest_entry
from fns.structure.rows import power_of_two_scale


def _target(system: System, b: Tensor, scale: float, options: Options) -> Target:
    """Return the target for b times `scale`, with the system's scaled A."""
    b = b if scale == 1 else b * scale
    if b.is_complex() and not system.A.dtype.is_complex:
        b = torch.cat([b.real, b.imag])
    rtol = max(options.rtol, options.atol * scale / norm(b)) if options.atol else options.rtol
    return Target(system.A, b, system.weights, rtol)


def check_solution(system: System, x: Tensor, b: Tensor, options: Options) -> tuple[Residuals, bool]:
    """Return the residuals of one column in the user's units, and whether they meet the tolerance."""
    if not (size := largest_entry("b", b)):
        return Residuals(0.0, 0.0), True
    scale = power_of_two_scale(size)
    target, x = _target(system, b, scale, options), x.to(b.dtype) * (scale / system.scale)
    x = x if x.shape == target.b.shape else torch.cat([x.real, x.imag])
    return in_norm(target, x)


def _padded(result: Result, iterations: int) -> list[float]:
    return result.residuals + result.residuals[-1:] * (iterations - result.iterations)


def joined(results: list[Result], x: Tensor, combine: Callable[[tuple[float, ...]], float] = max) -> Result:
    iterations = max(result.iterations for result in results)
    residuals = [combine(values) for values in zip(*(_padded(result, iterations) for result in results), strict=True)]
    worst = max(results, key=lambda result: (not result.converged, result.iterations, result.residuals[-1]))
    # A direct fallback for any of them must show.
    shown = next((result for result in results if result.handed_over), worst)
    return replace(
        worst, x=x, iterations=iterations, residuals=residuals, method=shown.method, handed_over=shown.handed_over
    )


def _solve_one(system: System, b: Tensor, x0: Tensor | None, options: Options) -> Result:
    if options.project and system.null_space is not None:
        b = system.null_space.projected(b)
    size = largest_entry("b", b)
    if size == 0:
        return Result(torch.zeros_like(b), True, 0, [0.0], "converged: b is zero", "none needed")
    scale = power_of_two_scale(size)
    if b.is_complex() and not system.A.dtype.is_complex:
        return _solve_parts(system, b, x0, options, scale)

    target, to_user = _target(system, b, scale, options), system.scale / scale
    start = None if x0 is None else x0 / to_user
    if x0 is not None and start is not None:
        reached = target.residual(start)[1]
        is_exact = reached.over(target.limits) <= 1 and target.is_exact(start, reached)
        if is_exact and accepted(system, target, start):
            return Result(x0.clone(), True, 0, [reached.plain], "converged: x0 is exact to rounding", "none needed")
    monitor = Monitor(target.limits.plain, options.maxiter, options.deadline, options.callback)
    attempts = Attempts(system, target, monitor, start, options.accelerate)
    verdict = attempts.run()
    x = torch.zeros_like(b) if attempts.x is None else attempts.x
    if to_user != 1:
        x = x * to_user
        in_range = 1e-280 < float(x.abs().amax()) < 1e300
        if verdict.converged and not (in_range or check_solution(system, x, b, options)[1]):
            verdict = Verdict(Stop.PRECISION, "the solution is outside the range of double precision; rescale A or b")
    method = "; then ".join(attempts.ran) or "none"
    return Result(
        x, verdict.converged, monitor.iterations, monitor.residuals, str(verdict), method, attempts.handed_over
    )


def _solve_parts(system: System, b: Tensor, x0: Tensor | None, options: Options, scale: float) -> Result:
    """If the real and the imaginary part each meet the tolerance, so does the whole."""
    parts = [b.real.contiguous(), b.imag.contiguous()]
    starts = [None, None] if x0 is None else [x0.real.contiguous(), x0.imag.contiguous()]
    shares = [norm(part * scale) / norm(b * scale) for part in parts]
    real, imaginary = (
        _solve_one(system, part, start, replace(options, atol=options.atol * share))
        for part, start, share in zip(parts, starts, shares, strict=True)
    )
    x = torch.complex(real.x, imaginary.x)
    return joined([real, imaginary], x, lambda both: math.hypot(shares[0] * both[0], shares[1] * both[1]))


def solve_columns(system: System, b: Tensor, x0: Tensor | None, options: Options) -> Result:
    """Return the result for b (columns, *grid), with x as a tensor like b."""

    if len(b) == 1:
        return _solve_one(system, b, x0, options)
    x = empty_beside(b, *b.shape)
    together = solve_together(system, b, x, options) if x0 is None else {}
    alone = [k for k in range(len(b)) if k not in together]
    for k in alone:
        largest_entry("b", b[k])

    def solve(place: int) -> Result:
        k = alone[place]
        result = _solve_one(system, b[k : k + 1], None if x0 is None else x0[k : k + 1], options)
        x[k : k + 1] = result.x
        return replace(result, x=None)

    # The first one settles the plan. A callback expects one history after another.
    results, rest = [*{id(result): result for result in together.values()}.values()], range(1, len(alone))
    results += [solve(0)] if alone else []
    may_overlap = options.callback is None and b.is_cpu and system.plan.system.thread_safe
    results += side_by_side(solve, rest, b[0].numel()) if may_overlap else map(solve, rest)
    return joined(results, x)
