"""One operator made ready to solve: its prepared rows, its plan, its null space and its fields."""

import copy
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from scipy.sparse.linalg import LinearOperator
from torch import Tensor

from fns.kernels.sparse import Matrix
from fns.kernels.vectors import norm, scaled
from fns.operators.operator import AnyOperator
from fns.preconditioners.direct.whole import WholeMatrix
from fns.preconditioners.inverse import Approximation, Inverse
from fns.preconditioners.linear_system import LinearSystem
from fns.runtime.compiling import NUMPY_TYPES, Array
from fns.runtime.concurrency import cached_property
from fns.runtime.threads import in_own_threads, plain_tensors
from fns.solver.null_space import NullSpace
from fns.solver.selection.choice import Choice
from fns.solver.selection.many_solves import Amortiser, best_for_block
from fns.solver.selection.plan import Plan
from fns.solver.selection.reuse import Reuse
from fns.solver.selection.work_model import work_of_one_iteration
from fns.structure.facts import Facts
from fns.structure.fields import Fields, find_fields
from fns.structure.hints import Hints
from fns.structure.layout import read_operator
from fns.structure.rows import PreparedRows, power_of_two_scale, row_weights


def _read(A: AnyOperator) -> tuple[PreparedRows, Facts]:
    """Rows that were wrongly taken for fixed can cut a region loose. Then they stay in."""
    rows = PreparedRows(A)
    facts = Facts(rows.inner, rows.kinds, rows.isolated_points)
    if (
        rows.fixed is None
        or facts.constant_null_space is None
        or NullSpace(facts.constant_null_space, rows, False).holds_for_whole()
    ):
        return rows, facts
    rows = PreparedRows(A, take_out=False)
    return rows, Facts(rows.inner, rows.kinds)


class System:
    """One operator that is ready to solve.

    `A` is the user's operator times `scale`. Its `adjoint` shares the prepared rows, and the plan if it can.
    """

    def __init__(self, A: AnyOperator, choice: Choice, earlier: "System | None" = None) -> None:
        self._hints = choice.hints.for_operator(A)
        self.given, self.choice, self.transposed = A, choice, False
        typical = A.diagonal.flatten()[:: A.unknowns // 256 | 1].abs().median()
        self.scale = power_of_two_scale(float(typical), exponent=100)
        self.A = A if self.scale == 1 else A.scaled(self.scale)
        self.rows, facts = _read(self.A)
        self.weights = self.rows.weights
        self._whole, self.amortiser = WholeMatrix(self.rows, facts), Amortiser()
        self.plan: Plan = self._plan(facts, None if earlier is None else earlier.plan.reuse)
        self._adjoint_reuse: Reuse | None = None if earlier is None else earlier._reuse_for_adjoint()
        self.null_space = (
            None
            if facts.constant_null_space is None
            else NullSpace(facts.constant_null_space, self.rows, transposed=False)
        )

    def _reuse_for_adjoint(self) -> Reuse | None:
        other = vars(self).get("_adjoint")
        return None if other is None or other.plan is self.plan else other.plan.reuse

    def _plan(self, facts: Facts, earlier: Reuse | None) -> Plan:
        choice = self.choice

        def for_block(block: Any, asker: str, method: Any, linear: bool, hints: Hints) -> LinearOperator:
            A = block if isinstance(block, AnyOperator) else read_operator(block)
            return OneIteration(System(A, replace(choice.for_block(asker, method), hints=hints)), linear)

        hints = self.rows.inner_hints(self._hints)
        system = LinearSystem(facts, for_block, self._whole, choice.is_automatic, hints, choice.thread_safe)
        plan = Plan(system, choice, earlier)
        is_a_block = bool(choice.excluded)  # its owner sets it up, in the form that it needs
        if not is_a_block and (choice.columns == 1 or not best_for_block(plan, choice.columns, may_iterate=False)):
            plan.warn_if_in_doubt(plan.first()[0])
        return plan

    @cached_property
    def fields(self) -> Fields | None:
        return find_fields(self.rows)

    @cached_property
    def field_couplings(self) -> Matrix:
        assert self.fields is not None
        return self.fields.couplings(self.A.sparse.matrix)

    @property
    def adjoint(self) -> "System":
        """Neither system refers back to this one, so that its set-up is freed without the cycle collector."""
        return self if self.A.hermitian else self._adjoint

    @cached_property
    def _adjoint(self) -> "System":
        earlier, self._adjoint_reuse = self._adjoint_reuse, None
        other, inner = copy.copy(self), self.rows.inner
        vars(other).pop("field_couplings", None)
        other.A, other.transposed = self.A.adjoint, True
        other.weights = None if other.A.is_constant else row_weights(other.A.profile()[0], other.A.device)
        other.null_space = self.null_space and replace(self.null_space, transposed=True)
        if not inner.hermitian:
            other.amortiser = Amortiser()
            other.plan = self._plan(Facts(inner.adjoint, None, self.rows.isolated_points), earlier)
        return other


def _in_precision(M: Approximation, precision: torch.dtype) -> Approximation:
    def apply(r: Tensor) -> Tensor:
        size = norm(r) or 1.0  # M then works far from underflow
        return scaled(M(scaled(r, 1 / size, precision.to_complex() if r.is_complex() else precision)), size, r.dtype)

    return M if precision == torch.float64 else apply


class OneIteration(LinearOperator):
    """An approximation of the inverse of the user's operator. If `linear`, it is fixed, and Hermitian if that is."""

    @in_own_threads
    def __init__(self, system: System, linear: bool = True) -> None:
        super().__init__(NUMPY_TYPES[system.A.dtype], (system.A.unknowns,) * 2)
        with plain_tensors():
            self._system, (candidate, self._inverse) = system, system.plan.first(linear)
            if linear:
                self._inverse.require_linear()
        self._precision = torch.float64 if linear else candidate.iteration.precision
        self.work = self._inverse.work or work_of_one_iteration(candidate.method, system.plan.system)
        self.description = self._inverse.description

    def _around(self, M: Inverse, transposed: bool) -> Approximation:
        if M.is_of_whole:
            return M
        null_space, inner = self._system.null_space, _in_precision(M, self._precision)
        return self._system.rows.around(inner if null_space is None else null_space.invertible(inner), transposed)

    @cached_property
    def _forward(self) -> Approximation:
        return self._around(self._inverse, transposed=False)

    @cached_property
    def _backward(self) -> Approximation:
        return self._around(self._inverse.adjoint(), transposed=True)

    @in_own_threads
    def _apply(self, r: Array, transposed: bool) -> Array:
        A = self._system.A
        if r.dtype.kind == "c" and not A.dtype.is_complex:
            return self._apply(r.real, transposed) + 1j * self._apply(r.imag, transposed)
        with plain_tensors():
            vector: Tensor = torch.from_numpy(r.astype(self.dtype, order="C").reshape(1, *A.grid)).to(A.device)
            e = (self._backward if transposed else self._forward)(vector)
            return (e if self._system.scale == 1 else e * self._system.scale).numpy(force=True).reshape(r.shape)

    def _matvec(self, r: Array) -> Array:
        return self._apply(np.asarray(r), transposed=False)

    def _rmatvec(self, r: Array) -> Array:
        return self._apply(np.asarray(r), transposed=True)
