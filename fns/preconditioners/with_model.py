"""A smoother and a corrector as a method."""

import functools
from dataclasses import replace
from typing import Any

import torch

from fns.errors import InputError, require
from fns.kernels.foreign_threads import BLAS_THREADS
from fns.models.adapters import is_linear
from fns.models.model import Model
from fns.operators.operator import Operator
from fns.preconditioners.base import Cost, Estimate, Preconditioner
from fns.preconditioners.inverse import Approximation, Inverse, TorchInverse
from fns.preconditioners.linear_system import LinearSystem
from fns.reading.facts import Facts
from fns.reading.layout import trainable

_WIDEST_SINGLE_CONTRAST = 1e12


@functools.cache
def _built_once(smoother: tuple[tuple[str, Any], ...], corrector: tuple[tuple[str, Any], ...]) -> Model:
    return Model(dict(smoother), dict(corrector), post_smooth=True).eval()


def fixed_model(smoother: dict[str, Any], **corrector: Any) -> Model:
    """One without weights, which smooths before and after H. It is built once."""
    return _built_once(tuple(smoother.items()), tuple(corrector.items()))


def _require_linear(model: Model, H: Approximation, A: Any) -> None:
    linear = is_linear(H, A) if model.corrector.linear is None else model.corrector.linear
    remedy = "solve with the model itself, which runs inside FGMRES"
    require(linear, f"the corrector `{model.corrector.name}` is not linear, so it is no fixed preconditioner; {remedy}")


def _linear_form(model: Model, facts: Facts, A: Any) -> Model:
    """A nonlinear H stays, which flexible CG tolerates. `require_linear` refuses it where it matters."""
    if facts.A.hermitian and model.corrector.symmetric:
        return model.symmetrised()
    model = model.linearised(A)
    if facts.A.hermitian and facts.elliptic:
        _require_linear(model, model.setup(A).correction.apply, A)
        raise InputError('this model is not symmetric, so it cannot precondition a definite A; use model="auto"')
    return model


def _on_copies(apply: Approximation) -> Approximation:
    """A user's network may overwrite its argument, which can be b itself, or keep its result, which can become x."""
    return lambda r: BLAS_THREADS.released(apply, r.clone()).clone()


def model_precision(facts: Facts) -> torch.dtype:
    # A conducting island's energy is what its large entries leave over when they cancel.
    delicate = facts.A.uniform or facts.has_jumps or facts.contrast > _WIDEST_SINGLE_CONTRAST
    return torch.float64 if delicate or not facts.nonzero_diagonal else torch.float32


class WithModel(Preconditioner):
    """A subclass says which model runs on a system."""

    symmetric = True

    def model_for(self, system: LinearSystem) -> Model:
        raise NotImplementedError

    def running(self, system: LinearSystem, cost: Cost, exact: bool = False, label: str | None = None) -> Estimate:
        accelerate = "cg" if self.model_for(system).symmetric and system.definite else "fgmres"
        return Estimate(cost, accelerate, model_precision(system.facts), exact, label)

    def setup(self, system: LinearSystem) -> Inverse:
        facts, model = system.facts, self.model_for(system).on(system.facts.A.device)
        A = trainable(facts.A).in_precision(torch.float64 if system.linear else model_precision(facts))
        is_built_in = model.is_built_in
        if not is_built_in and isinstance(A, Operator):  # a graph is a copy already
            A = replace(A, coefficients=A.coefficients.clone())
        model = _linear_form(model, facts, A) if system.linear else model
        step = model.setup(A)
        smoother = f", {model.smoother.name} smoother" * model.smoother.smooths
        check = functools.partial(_require_linear, model, step.correction.apply, A)
        apply = step.apply if is_built_in else _on_copies(step.apply)
        return TorchInverse(apply, step.correction.description + smoother, check)
