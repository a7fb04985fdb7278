"""One operator made ready to solve: its scale, its methods, and the run through them for one right-hand side."""

import functools
import math
import os
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from fns.correctors.base import Approximation
from fns.errors import InputError, require
from fns.kernels.vectors import norm
from fns.operators.operator import Operator
from fns.operators.properties import Properties
from fns.operators.reduction import Reduction
from fns.solver import selection
from fns.solver.diagnosis import EPS, SINGULAR, diagnose
from fns.solver.iterate import iterate
from fns.solver.model import Model
from fns.solver.model_files import load_model
from fns.solver.monitor import Monitor, Patience
from fns.solver.selection import Method

# Cached so that repeated solves find the set-up of the same model again.
_symmetrised = functools.lru_cache(maxsize=16)(Model.symmetrised)


def power_of_two_scale(size: float) -> float:
    """A factor that brings an extreme `size` near one. Powers of two change no digits."""
    return 1.0 if size == 0 or 2.0**-16 < size < 2.0**24 else 2.0 ** -max(math.frexp(size)[1], -1020)


class System:
    """`A` is the user's operator times `scale`."""

    def __init__(self, A: Operator, model: Any) -> None:
        sample = A.coefficients[0].flatten(1)[:, :: A.points // 1024 | 1]
        self.scale = power_of_two_scale(float(sample.abs().amax(0).median()))
        self.A = A if self.scale == 1 else A.scaled(self.scale)
        self.reduction = Reduction(self.A)
        self.facts = Properties(self.reduction.inner)
        self.hermitian = (self.facts if self.reduction.keeps_symmetry else Properties(self.A)).hermitian
        self.methods = self._choose(model)
        self._steps: dict[tuple[Model, torch.dtype], tuple[Approximation, str]] = {}
        self.step(self.methods[0].model, self.methods[0].precision)

    def _choose(self, model: Any) -> list[Method]:
        if isinstance(model, Model):
            return selection.given_methods(self.facts, model, model.corrector.name)
        if not isinstance(model, str | os.PathLike):
            raise TypeError(f'model must be "auto", "analytic" or the path of a checkpoint, got {model!r}')
        if model in ("auto", "analytic"):
            return (selection.automatic_methods if model == "auto" else selection.analytic_methods)(self.facts)
        require(os.path.exists(model), f'model must be "auto", "analytic" or a checkpoint; there is no file {model}')
        loaded = load_model(os.fspath(model))[0]
        return selection.given_methods(self.facts, loaded, f"{loaded.corrector.name} from {os.fspath(model)}")

    def step(self, model: Model, precision: torch.dtype) -> tuple[Approximation, str]:
        """One iteration of `model` on A, set up on first use, and a description of it."""
        if (model, precision) not in self._steps:
            inner = self.reduction.inner.in_precision(precision)
            step = model.on(inner.coefficients.device).setup(inner)
            parts = [step.correction.description] + [f"{model.smoother.name} smoother"] * (
                model.smoother.name != "none"
            )
            self._steps[model, precision] = self.reduction.around(step.apply), ", ".join(parts)
        return self._steps[model, precision]

    def describe(self, method: Method, accelerate: str) -> str:
        how = {"none": "plain iteration", "cg": "CG", "fgmres": "FGMRES"}[accelerate]
        return f"{method.label}: {self.step(method.model, method.precision)[1]}, {how}"

    def acceleration(self, method: Method) -> str:
        # Identity rows whose columns were kept make A unsymmetric, though the part that the model sees is symmetric.
        return "fgmres" if method.accelerate == "cg" and not self.hermitian else method.accelerate

    def _attempts(self, accelerate: str) -> list[tuple[Method, Model, str]]:
        if accelerate == "auto":
            return [(method, method.model, self.acceleration(method)) for method in self.methods]
        # Methods that differ only in their acceleration become one, which gets the time to prove itself.
        distinct = {(method.model, method.precision): method for method in self.methods}.values()
        methods = [replace(m, patience=selection.ELLIPTIC) if m.accelerate == "none" else m for m in distinct]
        if accelerate != "cg":
            return [(method, method.model, accelerate) for method in methods]
        require(self.hermitian, 'CG needs a symmetric (Hermitian) matrix, and A is not; use accelerate="fgmres"')
        require(
            methods[0].model.corrector.symmetric, 'this model is not symmetric, as CG needs; use accelerate="fgmres"'
        )
        return [(method, _symmetrised(method.model), "cg") for method in methods]

    def solve(
        self, b: Tensor, x: Tensor | None, accelerate: str, monitor: Monitor
    ) -> tuple[Tensor | None, str, list[str]]:
        """The last iterate (None for zero), the reason for stopping, and what ran. b must not be zero."""
        attempts = self._attempts(accelerate)
        ran: list[str] = []
        if self._is_inconsistent(b, monitor.rtol):
            monitor.begin(1.0 if x is None else norm(self.A.residual(x, b)) / norm(b), Patience(1, 1))
            remedy = "subtract the mean of b, or fix one value"
            return x, f"{SINGULAR}: the rows of A sum to zero but b does not; {remedy}", ran
        reason = ""
        for index, (method, model, krylov) in enumerate(attempts):
            patience = method.patience
            if index == len(attempts) - 1:
                patience = selection.LAST_RESORT
            if self.facts.annihilates_constants and not self.hermitian:
                patience = Patience(min(patience.window, 25), patience.factor)
            M = self.step(model, method.precision)[0]
            work = method.precision.to_complex() if b.is_complex() else method.precision
            x = iterate(self.A, M, work, krylov, b, x, monitor, patience)
            ran.append(self.describe(method, krylov))
            x = self._without_constant(x, b, monitor)
            thorough = method.precision == torch.float64 and krylov != "none"
            reason, final = diagnose(self.A, x, b, monitor, self.facts.annihilates_constants, thorough)
            if final:
                break
        return x, reason, ran

    def _is_inconsistent(self, b: Tensor, rtol: float) -> bool:
        if not (self.hermitian and self.reduction.fixed is None and self.facts.annihilates_constants):
            return False
        return abs(b.sum().item()) / math.sqrt(b.numel()) > max(rtol, 100 * EPS) * norm(b)

    def _without_constant(self, x: Tensor | None, b: Tensor, monitor: Monitor) -> Tensor | None:
        """Where constants solve A x = 0, choose the solution of zero mean."""
        if x is None or self.reduction.fixed is not None or not self.facts.annihilates_constants:
            return x
        x = x - x.mean()
        monitor.residuals[-1] = norm(self.A.residual(x, b)) / norm(b)
        return x

    def linear_step(self) -> Approximation:
        """A fixed linear approximation of A⁻¹, Hermitian if A is."""
        model = self.methods[0].model
        if self.hermitian and model.corrector.symmetric:
            model = _symmetrised(model)
        elif not model.smoother.linear:
            model = model.with_smoother({"name": "jacobi" if model.corrector.multilevel else "none"}, False)
        if self.hermitian and self.facts.elliptic and not model.symmetric:
            raise InputError('this model is not symmetric, so it cannot precondition a definite A; use model="auto"')
        return self.step(model, torch.float64)[0]
