"""One right-hand side's way through the plan: method after method, until one has passed every test."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import cast

import numpy as np
import torch
from torch import Tensor

from fns.errors import PROGRESS, Unsuitable, require
from fns.preconditioners.direct.mixed_precision import MixedPrecisionLU
from fns.preconditioners.direct.sparse_lu import SparseLU
from fns.preconditioners.inverse import Inverse
from fns.solver.krylov.iterate import cycle, iterate
from fns.solver.krylov.monitor import Monitor, Patience, Stop
from fns.solver.krylov.target import EPS, Residuals, Target
from fns.solver.running import diagnosis, direct_fallback, refinement
from fns.solver.running.acceptance import SUSPECT, part_test
from fns.solver.running.diagnosis import Verdict
from fns.solver.selection.choice import Choice
from fns.solver.selection.ranking import Candidate
from fns.solver.selection.reuse import Solve
from fns.solver.selection.switching import Schedule
from fns.solver.system import System

_ACCELERATION_NAMES = {"none": "plain iteration", "cg": "CG", "fgmres": "FGMRES"}
_DIRECT_AT_ONCE = 2000  # a solve to rounding with up to this many unknowns goes straight to the direct fallback
_REDUCTIONS = (1e-10, 0.3)  # the most and the least that one step of iterative refinement is asked to gain
_PATIENCE_WITH_SINGLE = Patience(window=4, factor=0.2)  # with slower progress, double-precision factors take over
_WINDOW_IN_DOUBT = 25  # iterations without progress before b is tested for consistency


def describe(candidate: Candidate, inverse: Inverse, accelerate: str) -> str:
    label = inverse.label or candidate.iteration.label or candidate.method.name
    return f"{label}: {inverse.description}, {_ACCELERATION_NAMES[accelerate]}"


@dataclass
class Attempts:
    """The state of one solve. `x` is the best iterate, or None for zero. `ran` describes the methods so far."""

    system: System
    target: Target
    monitor: Monitor
    x: Tensor | None = None
    accelerate: str = "auto"
    ran: list[str] = field(default_factory=list)
    handed_over: bool = False
    # Whether b may be inconsistent, so that an early stall is looked into rather than waited out.
    _in_doubt: bool = False

    def run(self) -> Verdict:
        plan, null_space = self.system.plan, self.system.null_space
        if self.accelerate == "cg":
            remedy = 'use accelerate="fgmres"'
            require(plan.facts.symmetric, f"CG needs a symmetric (Hermitian) matrix, and A is not; {remedy}")
            require(plan.first()[0].method.symmetric, f"this method is not symmetric, as CG needs; {remedy}")
        if null_space is not None:
            self.x = None if self.x is None else null_space.centred(self.x)
            self._in_doubt = not null_space.limits_sources
            if null_space.limits_sources and (verdict := self._inconsistency()):
                self.monitor.begin(self.target.residual(self.x)[1].plain, Patience())
                return verdict
        schedule, verdict = Schedule(plan), None
        if not self.target.rtol and self.system.A.unknowns <= _DIRECT_AT_ONCE:
            schedule.prefer_direct()
        while attempt := schedule.next():
            candidate, patience = attempt
            linear = self.accelerate == "cg" and candidate.iteration.accelerate != "cg"
            if (inverse := plan.inverse(candidate, linear)) is None:
                continue
            before = self.monitor.iterations
            PROGRESS.debug("starting %s", inverse.label or candidate.method.name)
            if inverse.is_of_whole:
                verdict = self._by_factors(candidate, inverse.adjoint() if self.system.transposed else inverse)
            else:
                precision = torch.float64 if linear else candidate.iteration.precision
                verdict = self._iterate(candidate, inverse, precision, patience)
            if verdict.final:
                first, last = self.monitor.residuals[before], self.monitor.residuals[-1]
                decades = float(np.log10((first + EPS) / (last + EPS)))
                plan.carry_over.record(Solve(candidate, self.monitor.iterations - before, decades))
                return verdict
            if not plan.choice.runs_alone:
                PROGRESS.info("leaving %s: %s", candidate.method.name, self.monitor.state)
            schedule.failed(candidate, self.monitor)
            if verdict.stop is Stop.SUSPECT or (verdict.stop is Stop.SINGULAR and self._is_thorough(candidate)):
                schedule.keep_only_direct()
        return self._last_word(verdict)

    def _last_word(self, verdict: Verdict | None) -> Verdict:
        """The plan may have lost its direct fallback since the verdict, so that is given anew."""
        if verdict is not None and verdict.stop is Stop.SUSPECT:
            return replace(verdict, stop=Stop.CONVERGED)
        if verdict is None or (verdict.stop in (Stop.STALLED, Stop.DIVERGED) and not self.handed_over):
            reached = self.target.residual(self.x)[1]
            if verdict is None:
                self.monitor.begin(reached.plain, Patience())
            if reached.over(self.target.limits) > 1:
                return self._diagnose(reached, thorough=False)
        return verdict or Verdict(Stop.STALLED, self._advice)

    @property
    def _advice(self) -> str:
        return diagnosis.advice(self.system.plan, self.accelerate)

    def _diagnose(self, reached: Residuals, thorough: bool) -> Verdict:
        return diagnosis.diagnose(self.target, self.x, reached, self.monitor, thorough, self._advice)

    def _is_thorough(self, candidate: Candidate) -> bool:
        return candidate.iteration.precision == torch.float64 and self.accelerate != "none"

    def _accelerations(self, candidate: Candidate, inverse: Inverse) -> list[str]:
        """Return the acceleration of the first cycle and so on; the last one repeats."""
        if inverse.is_approximate:
            return ["fgmres"]
        if self.accelerate != "auto":
            return [self.accelerate]
        accelerate = candidate.iteration.accelerate
        return ["none", accelerate] if candidate.iteration.exact else [accelerate]

    def _note(self, description: str) -> None:
        if self.ran[-1:] != [description]:
            self.ran.append(description)

    def _iterate(self, candidate: Candidate, inverse: Inverse, precision: torch.dtype, patience: Patience) -> Verdict:
        target, monitor, used, steps = self.target, self.monitor, self._accelerations(candidate, inverse), list[str]()
        correct = self._correction(target, monitor, inverse, precision, used, steps)
        first_patience = replace(patience, window=_WINDOW_IN_DOUBT) if self._in_doubt else patience
        self.x, reached = iterate(target, correct, self.x, monitor, first_patience)
        verdict = None
        if self._in_doubt and reached.over(target.limits) > 1 and not monitor.out_of_budget:
            self._in_doubt = False
            if not (verdict := self._inconsistency(self._left_null_vectors())):
                self.x, reached = iterate(target, correct, self.x, monitor, patience)
        if steps:
            self._note(describe(candidate, inverse, steps[-1]))
        verdict = verdict or self._diagnose(reached, self._is_thorough(candidate))
        if not verdict.converged or self.x is None:
            return verdict

        def solve(part: Target, watching: Monitor) -> Tensor | None:
            correct = self._correction(part, watching, inverse, precision, used, [])
            return iterate(part, correct, None, watching, patience)[0]

        return self._in_every_part(self.x, verdict, solve)

    def _in_every_part(self, x: Tensor, verdict: Verdict, solve: Callable[[Target, Monitor], Tensor | None]) -> Verdict:
        """The whole has converged. Now each field must, or for a solve to rounding, each row."""
        system, target, monitor = self.system, self.target, self.monitor
        if (test := part_test(system, target)) is None:
            return verdict
        extra, whole, monitor.stop = 0, monitor.residuals[-1], None

        def solve_for_failing_rows(shortfall: refinement.Shortfall) -> Tensor | None:
            nonlocal extra
            r = shortfall.residual if system.null_space is None else system.null_space.projected(shortfall.residual)
            allowed = monitor.maxiter - monitor.iterations - extra
            if allowed <= 0 or not (size := float(r.abs().max())):
                return None
            part = Target(target.A, r / size, target.weights, float(np.clip(shortfall.reduction / 2, *_REDUCTIONS)))
            step = solve(part, watching := Monitor(part.rtol, allowed, monitor.deadline))
            extra += watching.iterations
            return None if step is None else step * size

        self.x, excess = refinement.refined(x, test, solve_for_failing_rows)
        if extra:
            reached = target.residual(self.x)[1]
            monitor.extend(extra, whole, reached.plain)
            verdict = self._diagnose(reached, thorough=False)
        if verdict.converged and excess > 1:
            missed = f"{verdict.words}, but in a part with far smaller values it is {excess:.0e} times too large"
            if monitor.iterations >= monitor.maxiter:
                monitor.stop = Stop.MAXITER
                return diagnosis.out_of_budget(missed, monitor)
            return Verdict(Stop.STALLED, f"{missed}; {self._advice}")
        if verdict.converged and not target.rtol and target.rounding(self.x).equilibrated > SUSPECT:
            return Verdict(Stop.SUSPECT, verdict.words)
        return verdict

    def _by_factors(self, candidate: Candidate, inverse: Inverse) -> Verdict:
        if not inverse.is_approximate:
            return self._solve_directly(candidate, cast(SparseLU, inverse))
        mixed, self.handed_over = cast(MixedPrecisionLU, inverse), True
        if not mixed.has_failed:
            verdict = self._iterate(candidate, mixed, torch.float64, _PATIENCE_WITH_SINGLE)
            if verdict.converged or self.monitor.out_of_budget:
                return verdict
        try:
            return self._solve_directly(candidate, mixed.in_double())
        except Unsuitable as refusal:
            self.system.plan.ranking.drop(candidate.method, f"in double precision, {refusal}")
            return self._diagnose(self.target.residual(self.x)[1], thorough=False)

    def _solve_directly(self, candidate: Candidate, factors: SparseLU) -> Verdict:
        target, monitor, null_space = self.target, self.monitor, self.system.null_space
        before = target.residual(self.x)[1]
        monitor.begin(before.plain, Patience())
        if monitor.out_of_budget:
            return diagnosis.out_of_budget(diagnosis.state_of(before, monitor), monitor)
        answer, self.handed_over = direct_fallback.solve_directly(factors, target), True
        self._note(describe(candidate, answer.factors, "none"))
        x = answer.x if null_space is None else null_space.centred(answer.x)
        reached = target.residual(x)[1]
        target.allow_for_rounding(x, reached)
        floor = target.rounding(x)
        plainly_met = max(reached.plain, reached.equilibrated, floor.equilibrated) <= max(
            target.rtol, direct_fallback.CONSISTENT
        )
        met = reached.over(target.limits) <= 1 if target.rtol else answer.sound
        singular = not plainly_met and direct_fallback.is_singular(answer, target)
        singular = singular or (not met and not answer.sound and direct_fallback.is_inconsistent(answer, target))
        if (met and not singular) or reached.over(target.limits) <= before.over(target.limits):
            self.x = x
        else:
            reached = before
        monitor.extend(1, reached.plain, reached.plain)
        if singular:
            return diagnosis.singular_factors()
        if target.rtol:
            return self._diagnose(reached, thorough=answer.sound)
        state = diagnosis.state_of(reached, monitor)
        if met:
            return Verdict(Stop.CONVERGED, state, final=True)
        return Verdict(Stop.STALLED, f"{state}, and in some rows more than rounding explains; {self._advice}")

    def _correction(
        self,
        target: Target,
        monitor: Monitor,
        inverse: Inverse,
        precision: torch.dtype,
        used: list[str],
        steps: list[str],
    ) -> Callable[[Tensor], Tensor]:
        """Return the map from A's residual to a correction. `steps` notes each acceleration as it runs."""
        if inverse.is_of_whole:

            def solve_whole(r: Tensor) -> Tensor:
                steps.append(used[0])
                return cycle(used[0], target.A, inverse, r.dtype, r, target.joint_weights, target.sizes.plain, monitor)

            return solve_whole
        rows, null_space, transposed = self.system.rows, self.system.null_space, self.system.transposed
        inner = self.system.plan.facts.A
        inner = inner.for_many_products() if used[0] != "none" else inner
        M = inverse if null_space is None else null_space.bounded(inverse)
        work = precision.to_complex() if inner.dtype.is_complex else precision

        def weigh() -> Tensor | None:
            return rows.inner_weights(target.joint_weights(), transposed)

        def solve_inner(r: Tensor) -> Tensor:
            steps.append(accelerate := used[min(len(steps), len(used) - 1)])
            if null_space is not None and null_space.limits_sources:
                # What cannot be matched is left where it counts least.
                weights = None if accelerate == "none" else weigh()
                r = null_space.regions.balanced(r, None if weights is None else weights.double().pow(-2))
            e = cycle(accelerate, inner, M, work, r, weigh, target.sizes.plain, monitor)
            return null_space.regions.balanced(e) if null_space is not None and null_space.in_solutions else e

        return rows.around(solve_inner, transposed)

    def _inconsistency(self, left_vectors: Tensor | None = None) -> Verdict | None:
        assert self.system.null_space is not None
        unmatched = self.system.null_space.unmatched(self.target, left_vectors)
        limit = max(self.target.rtol or 1e-12, 100 * EPS if left_vectors is None else 1e-7)
        if not limit < unmatched.over(Residuals(1, 1)) < np.inf:
            return None
        return diagnosis.inconsistent(max(unmatched.plain, unmatched.equilibrated))

    def _left_null_vectors(self) -> Tensor:
        """Find y with innerᴴ y = 0 and one value per region equal to one; NaN if it was not found."""
        inner, regions = self.system.rows.inner, self.system.plan.facts.constant_null_space
        assert regions is not None
        # With one value per region held, the rest of innerᴴ y = 0 is a regular system.
        held = torch.zeros(1, inner.unknowns, dtype=torch.bool)
        held[0, regions.anchors] = True
        adjoint = inner.adjoint.sparse
        system = System(adjoint.isolating(held, 1.0), Choice("unlearned"))
        b = adjoint.apply(-held.to(inner.dtype)).masked_fill_(held, 1)
        search = Attempts(system, Target(system.A, b * system.scale, system.weights, 1e-10), Monitor(1, 300))
        found = search.run().stop in (Stop.CONVERGED, Stop.PRECISION)
        return (search.x if found and search.x is not None else b * np.nan).view(1, *inner.grid).to(inner.device)
