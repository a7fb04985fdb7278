"""One operator made ready to solve, and the run through its plan for one right-hand side."""

import copy
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np
import scipy.sparse
import torch
from scipy.sparse.linalg import LinearOperator
from torch import Tensor

from fns.correctors.base import Approximation
from fns.errors import require
from fns.kernels.compiling import NUMPY_TYPES, Array
from fns.kernels.threads import own_threads
from fns.operators.operator import AnyOperator
from fns.reading.facts import Facts
from fns.reading.layout import read_operator
from fns.reading.rows import PreparedRows, power_of_two_scale, row_weights
from fns.solver import diagnosis
from fns.solver.case import Case
from fns.solver.iterate import cycle, iterate
from fns.solver.method import Inverse, Method
from fns.solver.monitor import Monitor, Patience
from fns.solver.null_space import NullSpace
from fns.solver.plan import Choice, Plan, Turns
from fns.solver.target import EPS, Residuals, Target

_ACCELERATION_NAMES = {"none": "plain iteration", "cg": "CG", "fgmres": "FGMRES"}


def describe(method: Method, inverse: Inverse, accelerate: str) -> str:
    return f"{method.label}: {inverse.description}, {_ACCELERATION_NAMES[accelerate]}"


class System:
    """`A` is the user's operator times `scale`. Its `adjoint` shares the prepared rows, and the plan if it can."""

    def __init__(self, A: AnyOperator, choice: Choice) -> None:
        self.given, self.choice, self.transposed = A, choice, False
        typical = A.diagonal.flatten()[:: A.points // 256 | 1].abs().median()
        self.scale = power_of_two_scale(float(typical), exponent=100)
        self.A = A if self.scale == 1 else A.scaled(self.scale)
        self.rows = PreparedRows(self.A)
        self.weights = self.rows.weights
        self.plan = self._plan(Facts(self.rows.inner, self.rows.kinds, self.rows.isolated_points))
        regions = self.plan.facts.floating
        self.null_space = None if regions is None else NullSpace(regions, self.rows, transposed=False)

    def _plan(self, facts: Facts) -> Plan:
        return Plan(Case(facts, self._precondition_part, not self.choice.needs_grid), self.choice)

    def _precondition_part(self, matrix: scipy.sparse.csr_array) -> tuple[LinearOperator, str]:
        part = System(read_operator(matrix), replace(self.choice, fallback=False))
        return part.preconditioner(), part.plan.first(linear=True)[1].description

    @cached_property
    def adjoint(self) -> "System":
        if self.A.hermitian:
            return self
        other, inner = copy.copy(self), self.rows.inner
        other.A, other.transposed, other.adjoint = self.A.adjoint, True, self
        other.weights = None if other.A.is_constant else row_weights(other.A.profile()[0], other.A.device)
        other.null_space = self.null_space and replace(self.null_space, transposed=True)
        if not inner.hermitian:
            other.plan = self._plan(Facts(inner.adjoint, None, self.rows.isolated_points))
        return other

    def solve(
        self, target: Target, x: Tensor | None, accelerate: str, monitor: Monitor
    ) -> tuple[Tensor | None, str, list[str]]:
        """The last iterate (None for zero), the reason for stopping, and what ran."""
        null_space, ran = self.null_space, list[str]()
        if accelerate == "cg":
            needs = 'CG needs a symmetric (Hermitian) matrix, and A is not; use accelerate="fgmres"'
            require(self.plan.facts.symmetric, needs)
            require(
                self.plan.first()[0].symmetric, 'this method is not symmetric, as CG needs; use accelerate="fgmres"'
            )
        if null_space is not None:
            x = None if x is None else null_space.centred(x)
            if null_space.limits_sources and (reason := self._inconsistency(target)):
                monitor.begin(target.residual(x)[1].plain, Patience())
                return x, reason, ran
        # Whether b is consistent is unknown, so an early stall is looked into rather than waited out.
        in_doubt = null_space is not None and not null_space.limits_sources
        turns, reason = Turns(self.plan), ""
        while turn := turns.next():
            method, patience = turn
            linear = accelerate == "cg" and method.accelerate != "cg"
            if (inverse := self.plan.inverse(method, linear)) is None:
                continue
            used = [method.accelerate if accelerate == "auto" else accelerate]
            used = ["none"] * (method.exact and accelerate == "auto") + used
            before, steps = monitor.iterations, list[str]()
            correct = self._correction(
                target, inverse, torch.float64 if linear else method.precision, used, steps, monitor
            )
            x, reached = iterate(target, correct, x, monitor, replace(patience, window=25) if in_doubt else patience)
            if in_doubt and reached.over(target.limits) > 1 and not monitor.out_of_budget:
                in_doubt = False
                if reason := self._inconsistency(target, self._left_null_vectors()):
                    return x, reason, [describe(method, inverse, steps[-1])]
                x, reached = iterate(target, correct, x, monitor, patience)
            if steps and ran[-1:] != [description := describe(method, inverse, steps[-1])]:
                ran.append(description)
            thorough = method.precision == torch.float64 and used[-1] != "none"
            advice = diagnosis.advice(self.plan, accelerate)
            reason, final = diagnosis.diagnose(target, x, reached, monitor, thorough, advice)
            if final:
                break
            turns.failed(method, monitor, monitor.iterations - before)
            if thorough and reason.startswith(diagnosis.SINGULAR):
                turns.keep_only_the_last_resort()
        return x, reason, ran

    def _correction(
        self,
        target: Target,
        M: Approximation,
        precision: torch.dtype,
        used: list[str],
        steps: list[str],
        monitor: Monitor,
    ) -> Callable[[Tensor], Tensor]:
        """A's residual ↦ a correction. The last of the accelerations `used` repeats; `steps` notes each that ran."""
        null_space, inner = self.null_space, self.plan.facts.A
        M = M if null_space is None else null_space.bounded(M)
        work = precision.to_complex() if inner.dtype.is_complex else precision

        def weigh() -> Tensor | None:
            return self.rows.inner_weights(target.joint_weights(), self.transposed)

        def solve_inner(r: Tensor) -> Tensor:
            steps.append(accelerate := used[min(len(steps), len(used) - 1)])
            if null_space is not None and null_space.limits_sources:
                # What cannot be matched is left where it counts least.
                weights = None if accelerate == "none" else weigh()
                r = null_space.regions.balanced(r, None if weights is None else weights.double().pow(-2))
            e = cycle(accelerate, inner, M, work, r, weigh, target.sizes.plain, monitor)
            return null_space.regions.balanced(e) if null_space is not None and null_space.in_solutions else e

        return self.rows.around(solve_inner, self.transposed)

    def _inconsistency(self, target: Target, left_vectors: Tensor | None = None) -> str | None:
        assert self.null_space is not None
        unmatched = self.null_space.unmatched(target, left_vectors)
        limit = max(target.rtol or 1e-12, 100 * EPS if left_vectors is None else 1e-7)
        if not limit < unmatched.over(Residuals(1, 1)) < np.inf:
            return None
        return diagnosis.inconsistent(max(unmatched.plain, unmatched.even))

    def _left_null_vectors(self) -> Tensor:
        """y with innerᴴ y = 0 and one value per region equal to one; NaN if it was not found."""
        inner, regions = self.rows.inner, self.plan.facts.floating
        assert regions is not None
        # With one value per region held, the rest of innerᴴ y = 0 is a regular system.
        held = torch.zeros(1, inner.points, dtype=torch.bool)
        held[0, regions.anchors] = True
        adjoint = inner.adjoint.sparse
        system = System(adjoint.isolating(held, 1.0), Choice("unlearned"))
        b = adjoint.apply(-held.to(inner.dtype)).masked_fill_(held, 1)
        y, reason, _ = system.solve(
            Target(system.A, b * system.scale, system.weights, 1e-10), None, "auto", Monitor(1, 300)
        )
        found = y is not None and reason.startswith(("converged", "precision"))
        return (y if found and y is not None else b * np.nan).view(1, *inner.grid).to(inner.device)

    def preconditioner(self) -> LinearOperator:
        """A fixed linear approximation of the inverse of the user's operator, Hermitian if that is."""
        inverse, A = self.plan.first(linear=True)[1], self.A

        def on_arrays(make: Callable[[], Approximation], transposed: bool) -> Callable[[Array], Array]:
            made: list[Approximation] = []

            def apply(r: Array) -> Array:
                if np.iscomplexobj(r) and not A.dtype.is_complex:
                    return apply(r.real) + 1j * apply(r.imag)
                vector = torch.tensor(np.ascontiguousarray(r).reshape(1, *A.grid)).to(A.device, A.dtype)
                with own_threads(), torch.no_grad():
                    if not made:
                        M = make() if self.null_space is None else self.null_space.invertible(make())
                        made.append(self.rows.around(M, transposed))
                    return (made[0](vector) * self.scale).numpy(force=True).reshape(r.shape)

            return apply

        forward = on_arrays(lambda: inverse, False)
        backward = on_arrays(inverse.adjoint, True)
        return LinearOperator((A.points,) * 2, forward, backward, dtype=NUMPY_TYPES[A.dtype])
