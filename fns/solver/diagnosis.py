"""Why a method ended, in words that name the remedy."""

from dataclasses import replace

import torch
from torch import Tensor

from fns.kernels.vectors import norm
from fns.operators.operator import Operator
from fns.solver.monitor import Monitor

EPS = torch.finfo(torch.float64).eps
SINGULAR = "singular: the system looks singular"


def diagnose(
    A: Operator, x: Tensor | None, b: Tensor, monitor: Monitor, has_null_space: bool, thorough: bool
) -> tuple[str, bool]:
    """The reason, and whether it is pointless to try another method.

    `thorough` says that the method was a Krylov one in double precision, so that its failure says something about A.
    """
    residual, rtol = monitor.residuals[-1], monitor.rtol
    reached = f"the relative residual is {residual:.1e} after {monitor.iterations} iteration(s)"
    if residual <= rtol:
        return f"converged: {reached}", True
    missed = f"{reached}, above rtol={rtol:g}"
    if monitor.out_of_budget:
        return f"{monitor.stop}: {missed}; {'raise maxiter' if monitor.stop == 'maxiter' else 'time ran out'}", True

    r = b if x is None else A.residual(x, b)
    magnitudes, remedy = replace(A, coefficients=A.coefficients.abs()), "check the boundary conditions"
    if norm(A.adjoint().apply(r)) <= 1e-11 * norm(magnitudes.adjoint().apply(r.abs())):
        return f"{SINGULAR}: b has a part that no A x can match, and {reached}; {remedy}", True
    floor = 0.0 if x is None else EPS * norm(magnitudes.apply(x.abs())) / norm(b)
    if floor > 1e-2 or (has_null_space and residual > 10 * floor):
        reason = f"{SINGULAR}, or too ill-conditioned for double precision: {reached}; {remedy}"
        return reason, thorough and has_null_space
    if residual <= 3 * floor:
        advice = f"rounding in A x alone is about {floor:.0e}, so ask for a larger rtol or rescale the equations"
        return f"precision: {missed}; {advice}", thorough
    advice = 'try accelerate="auto", model="auto" or a direct solver such as scipy.sparse.linalg.spsolve'
    return f"{monitor.stop or 'stalled'}: {missed}; {advice}", False
