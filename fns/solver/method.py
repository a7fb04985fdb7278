"""One row of the table of methods, and a `Model` as such a row."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import torch
from torch import Tensor

from fns.correctors.base import Approximation
from fns.errors import InputError, require
from fns.reading.facts import Facts
from fns.reading.layout import trainable
from fns.solver.adapters import is_linear
from fns.solver.model import Model
from fns.solver.monitor import Cost


class Inverse(Protocol):
    """An approximate inverse, set up for one operator."""

    description: str

    def __call__(self, r: Tensor) -> Tensor: ...

    def adjoint(self) -> Approximation: ...


@dataclass(frozen=True, eq=False)
class Method:
    """`build(linear)` sets it up; with `linear`, as a fixed operator in double precision that is Hermitian if A is.

    An `exact` method is expected to finish in one plain step, and is accelerated only if it does not.
    """

    label: str
    cost: Cost
    build: Callable[[bool], Inverse]
    accelerate: str
    precision: torch.dtype = torch.float64
    exact: bool = False
    symmetric: bool = True
    model: Model | None = None


@dataclass
class TensorInverse:
    """An inverse that is made of torch operations, so that autograd gives its adjoint."""

    apply: Approximation
    description: str
    require_linear: Callable[[], None] = lambda: None

    def __call__(self, r: Tensor) -> Tensor:
        return self.apply(r)

    def adjoint(self) -> Approximation:
        def apply(r: Tensor) -> Tensor:
            with torch.inference_mode(False), torch.enable_grad():
                probe = torch.zeros(r.shape, dtype=r.dtype, device=r.device, requires_grad=True)
                return torch.autograd.grad(self.apply(probe), probe, r)[0]

        return apply


def linear_form(model: Model, facts: Facts, A: Any) -> Model:
    """A nonlinear H stays, which flexible CG tolerates. `TensorInverse.require_linear` refuses it where it matters."""
    if facts.A.hermitian and model.corrector.symmetric:
        return model.symmetrised()
    model = model.linearised(A)
    if facts.A.hermitian and facts.elliptic:
        _require_linear(model, model.setup(A).correction.apply, A)
        raise InputError('this model is not symmetric, so it cannot precondition a definite A; use model="auto"')
    return model


def _require_linear(model: Model, H: Approximation, A: Any) -> None:
    linear = is_linear(H, A) if model.corrector.linear is None else model.corrector.linear
    remedy = "solve with the model itself, which runs inside FGMRES"
    require(linear, f"the corrector `{model.corrector.name}` is not linear, so it is no fixed preconditioner; {remedy}")


def _set_up(model: Model, facts: Facts, precision: torch.dtype, linear: bool) -> TensorInverse:
    A, model = trainable(facts.A).in_precision(torch.float64 if linear else precision), model.on(facts.A.device)
    model = linear_form(model, facts, A) if linear else model
    step = model.setup(A)
    smoother = f", {model.smoother.name} smoother" * model.smoother.smooths
    check = functools.partial(_require_linear, model, step.correction.apply, A)
    return TensorInverse(step.apply, step.correction.description + smoother, check)


def model_precision(facts: Facts) -> torch.dtype:
    # A conducting island's energy is what its large entries leave over when they cancel.
    delicate = facts.A.uniform or facts.largest_jump > 200 or facts.contrast > 1e12
    return torch.float64 if delicate else torch.float32


def model_method(label: str, model: Model, facts: Facts, cost: Cost, exact: bool = False) -> Method:
    precision = model_precision(facts) if facts.nonzero_diagonal else torch.float64
    accelerate = "cg" if model.symmetric and facts.symmetric and facts.elliptic else "fgmres"
    build = functools.partial(_set_up, model, facts, precision)
    return Method(label, cost, build, accelerate, precision, exact, model.corrector.symmetric, model)
