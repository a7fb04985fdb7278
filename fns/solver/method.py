"""One row of the table of methods, and a `Model` as such a row."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from fns.correctors.base import Approximation
from fns.errors import require
from fns.reading.facts import Facts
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

    def __call__(self, r: Tensor) -> Tensor:
        return self.apply(r)

    def adjoint(self) -> Approximation:
        def apply(r: Tensor) -> Tensor:
            with torch.inference_mode(False), torch.enable_grad():
                probe = torch.zeros(r.shape, dtype=r.dtype, device=r.device, requires_grad=True)
                return torch.autograd.grad(self.apply(probe), probe, r)[0]

        return apply


def linear_form(model: Model, facts: Facts) -> Model:
    if facts.A.hermitian and model.corrector.symmetric:
        return model.symmetrised()
    message = 'this model is not symmetric, so it cannot precondition a definite A; use model="auto"'
    require(not (facts.A.hermitian and facts.elliptic), message)
    return model.linearised()


def _set_up(model: Model, facts: Facts, precision: torch.dtype, linear: bool) -> TensorInverse:
    assert facts.stencil is not None
    model, precision = (linear_form(model, facts), torch.float64) if linear else (model, precision)
    step = model.on(facts.stencil.device).setup(facts.stencil.in_precision(precision))
    smoother = f", {model.smoother.name} smoother" * model.smoother.smooths
    return TensorInverse(step.apply, step.correction.description + smoother)


def model_precision(facts: Facts) -> torch.dtype:
    # A conducting island's energy is what its large entries leave over when they cancel.
    delicate = facts.A.uniform or facts.largest_jump > 200 or facts.contrast > 1e12
    return torch.float64 if delicate else torch.float32


def model_method(label: str, model: Model, facts: Facts, cost: Cost, exact: bool = False) -> Method:
    precision = model_precision(facts) if facts.nonzero_diagonal else torch.float64
    accelerate = "cg" if model.symmetric and facts.symmetric and facts.elliptic else "fgmres"
    build = functools.partial(_set_up, model, facts, precision)
    return Method(label, cost, build, accelerate, precision, exact, model.corrector.symmetric, model)
