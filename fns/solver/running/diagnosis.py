"""Why a solve ended, in words that name a remedy that is not in use already."""

from dataclasses import dataclass

from torch import Tensor

from fns.kernels.vectors import norm
from fns.solver.krylov.monitor import Monitor, Stop
from fns.solver.krylov.target import HOPELESS, Residuals, Target
from fns.solver.selection.plan import Plan

_LOOKS_SINGULAR = "the system looks singular"


@dataclass(frozen=True)
class Verdict:
    """How an attempt ended. It is `final` if trying another method is pointless."""

    stop: Stop
    words: str
    final: bool = False

    @property
    def converged(self) -> bool:
        return self.stop is Stop.CONVERGED

    def __str__(self) -> str:
        return f"{self.stop}: {self.words}"


def advice(plan: Plan, accelerate: str) -> str:
    choice = plan.choice
    remedies = {
        'accelerate="auto"': accelerate != "auto",
        'model="auto"': choice.name != "auto",
        "method=None": choice.method is not None,
        "fallback=True (leave out --no-fallback)": choice.is_automatic and not choice.fallback,
    }
    changes = [remedy for remedy, applies in remedies.items() if applies]
    if changes:
        return f"try {' or '.join(changes)}"
    if plan.ranking.direct is not None:
        return "a direct solve did no better"
    return f"no method of fns suits this system, and {plan.why_no_fallback}"


def inconsistent(share: float) -> Verdict:
    if share < 1e-9:
        words = f"A is singular, and rounding has left {share:.0e} of b outside its range; ask for a larger rtol"
        return Verdict(Stop.PRECISION, words, final=True)
    return Verdict(
        Stop.SINGULAR,
        f"{_LOOKS_SINGULAR}: in some connected region the rows of A sum to zero, and {share:.1e} of b cannot be "
        "matched; balance the sources in each closed region, or fix one value there",
        final=True,
    )


def singular_factors() -> Verdict:
    words = f"{_LOOKS_SINGULAR}: its LU factors are, to working precision, and b is outside their range"
    return Verdict(Stop.SINGULAR, f"{words}; check for a missing condition or a repeated equation", final=True)


def state_of(reached: Residuals, monitor: Monitor) -> str:
    return f"the relative residual is {reached.plain:.1e} after {monitor.iterations} iteration(s)"


def out_of_budget(missed: str, monitor: Monitor) -> Verdict:
    assert monitor.stop is not None
    remedy = "raise maxiter" if monitor.stop is Stop.MAXITER else "time ran out"
    return Verdict(monitor.stop, f"{missed}; {remedy}", final=True)


def diagnose(
    target: Target, x: Tensor | None, reached: Residuals, monitor: Monitor, thorough: bool, advice: str
) -> Verdict:
    """`thorough` says that the method was a Krylov one in double precision, so its failure says something about A."""
    state = state_of(reached, monitor)
    equilibrated = f"with every row given equal weight it is {reached.equilibrated:.1e}"
    if reached.over(target.limits) <= 1:
        if target.rtol and reached.equilibrated > target.rtol:
            state += f"; {equilibrated}, and rounding allows no less"
        return Verdict(Stop.CONVERGED, state, final=True)
    missed = f"{state}, but {equilibrated}" if reached.plain <= target.limits.plain else state
    missed += f", above rtol={target.rtol:g}" if target.rtol else ", more than rounding explains"
    if monitor.out_of_budget:
        return out_of_budget(missed, monitor)
    if monitor.stop is Stop.SLOW:
        return Verdict(Stop.STALLED, f"{missed}; {advice}")
    adjoint, r, remedy = target.A.adjoint, target.residual(x)[0], "check the boundary conditions"
    if target.weights is not None:
        r = r * target.weights.square()
    if reached.plain > 1e-9 and norm(adjoint.apply(r)) <= 1e-11 * norm(adjoint.magnitudes().apply(r.abs())):
        return Verdict(Stop.SINGULAR, f"{_LOOKS_SINGULAR}: b has a part that no A x can match, and {state}; {remedy}")
    floor = Residuals(0, 0) if x is None else target.rounding(x)
    if floor.equilibrated > HOPELESS:
        words = f"{_LOOKS_SINGULAR}, or too ill-conditioned for double precision: {state}; {remedy}"
        return Verdict(Stop.SINGULAR, words)
    if (
        x is not None
        and reached.plain <= 3 * floor.plain
        and reached.equilibrated <= max(target.rtol, 3 * floor.equilibrated)
    ):
        remedy = f"rounding in A x alone is about {floor.plain:.0e}, so ask for a larger rtol or rescale the equations"
        final = bool(target.rtol) and (thorough or reached.plain <= floor.plain)
        return Verdict(Stop.PRECISION, f"{missed}; {remedy}", final)
    return Verdict(monitor.stop or Stop.STALLED, f"{missed}; {advice}")
