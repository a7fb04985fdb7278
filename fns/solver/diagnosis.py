"""Why a solve ended, in words that name a remedy that is not in use already."""

from torch import Tensor

from fns.kernels.vectors import norm
from fns.solver.monitor import Monitor
from fns.solver.plan import Plan
from fns.solver.target import HOPELESS, Residuals, Target

SINGULAR = "singular: the system looks singular"


def advice(plan: Plan, accelerate: str) -> str:
    choice = plan.choice
    changes = ['accelerate="auto"'] * (accelerate != "auto") + ['model="auto"'] * (choice.name != "auto")
    changes += ["fallback=True (leave out --no-fallback)"] * (not choice.needs_grid and not choice.fallback)
    if changes:
        return f"try {' or '.join(changes)}"
    if plan.can_hand_over:
        return "a direct solve did no better, so check A for a missing boundary condition or a resonance"
    return "the factors of a direct solve would not fit in memory, so A needs a preconditioner made for its kind"


def inconsistent(share: float) -> str:
    if share < 1e-9:
        return (
            f"precision: A is singular, and rounding has left {share:.0e} of b outside its range; ask for a larger rtol"
        )
    return (
        f"{SINGULAR}: in some connected region the rows of A sum to zero, and {share:.1e} of b cannot be matched; "
        "balance the sources in each closed region, or fix one value there"
    )


def diagnose(
    target: Target, x: Tensor | None, reached: Residuals, monitor: Monitor, thorough: bool, advice: str
) -> tuple[str, bool]:
    """The reason, and whether it is pointless to try another method.

    `thorough` says that the method was a Krylov one in double precision, so that its failure says something about A.
    """
    state = f"the relative residual is {reached.plain:.1e} after {monitor.iterations} iteration(s)"
    evenly = f"with every row given equal weight it is {reached.even:.1e}"
    if reached.over(target.limits) <= 1:
        limited = target.rtol and reached.even > target.rtol
        return f"converged: {state}" + f"; {evenly}, and rounding allows no less" * bool(limited), True
    missed = f"{state}, but {evenly}" if reached.plain <= target.limits.plain else state
    missed += f", above rtol={target.rtol:g}" if target.rtol else ", more than rounding explains"
    if monitor.out_of_budget:
        return f"{monitor.stop}: {missed}; {'raise maxiter' if monitor.stop == 'maxiter' else 'time ran out'}", True
    if monitor.stop == "slow":
        return f"stalled: {missed}; {advice}", False

    adjoint, r, remedy = target.A.adjoint, target.residual(x)[0], "check the boundary conditions"
    if target.weights is not None:
        r = r * target.weights.square()
    if reached.plain > 1e-9 and norm(adjoint.apply(r)) <= 1e-11 * norm(adjoint.magnitudes().apply(r.abs())):
        return f"{SINGULAR}: b has a part that no A x can match, and {state}; {remedy}", False
    floor = Residuals(0, 0) if x is None else target.rounding(x)
    if floor.even > HOPELESS:
        return f"{SINGULAR}, or too ill-conditioned for double precision: {state}; {remedy}", False
    if x is not None and reached.plain <= 3 * floor.plain and reached.even <= max(target.rtol, 3 * floor.even):
        remedy = f"rounding in A x alone is about {floor.plain:.0e}, so ask for a larger rtol or rescale the equations"
        return f"precision: {missed}; {remedy}", thorough or reached.plain <= floor.plain
    return f"{monitor.stop or 'stalled'}: {missed}; {advice}", False
