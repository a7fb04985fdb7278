"""A smoother and a corrector as a method."""

import functools
from dataclasses import replace
from typing import Any, ClassVar

import torch

from fns.errors import InputError, require
from fns.models.adapters import is_linear
from fns.models.model import Model
from fns.operators.operator import Operator
from fns.preconditioners.inverse import Approximation, Inverse, TorchInverse
from fns.preconditioners.linear_system import LinearSystem
from fns.preconditioners.method import Iteration, Method
from fns.preconditioners.precision import tensor_precision
from fns.preconditioners.work import Effort, Work
from fns.runtime.foreign_threads import BLAS_THREADS
from fns.structure.facts import Facts
from fns.structure.layout import trainable


@functools.cache
def _built_once(smoother: tuple[tuple[str, Any], ...], corrector: tuple[tuple[str, Any], ...]) -> Model:
    return Model(dict(smoother), dict(corrector), post_smooth=True).eval()


def fixed_model(smoother: dict[str, Any], **corrector: Any) -> Model:
    """Return a model without weights, which smooths before and after H. It is built once."""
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


class WithModel(Method):
    """A method that runs a smoother and a corrector. A subclass says which model runs on a system."""

    symmetric = needs_grid = True
    needs_cpu = False
    # How often one iteration streams A, and how many round trips of transforms it takes. The set-up takes as many.
    passes: ClassVar[float] = 0
    transforms: ClassVar[float] = 0

    def model_for(self, system: LinearSystem) -> Model:
        raise NotImplementedError

    def effort(self, system: LinearSystem) -> Effort:
        points = system.unknowns * len(system.facts.A.grid)
        work = Work(streamed=self.passes * system.entries, transformed=self.transforms * points)
        return Effort(work, work)

    def iteration(self, system: LinearSystem) -> Iteration:
        accelerate = "cg" if self.model_for(system).symmetric and system.definite else "fgmres"
        return Iteration(accelerate, tensor_precision(system.facts))

    def setup(self, system: LinearSystem) -> Inverse:
        facts, model = system.facts, self.model_for(system).on(system.facts.A.device)
        A = trainable(facts.A).in_precision(torch.float64 if system.linear else tensor_precision(facts))
        is_built_in = model.is_built_in
        if not is_built_in and isinstance(A, Operator):  # a graph is a copy already
            A = replace(A, coefficients=A.coefficients.clone())
        model = _linear_form(model, facts, A) if system.linear else model
        step = model.setup(A)
        smoother = f", {model.smoother.name} smoother" if model.smoother.smooths else ""
        check = functools.partial(_require_linear, model, step.correction.apply, A)
        apply = step.apply if is_built_in else _on_copies(step.apply)
        return TorchInverse(apply, step.correction.description + smoother, check)
