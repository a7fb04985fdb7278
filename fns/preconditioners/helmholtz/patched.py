"""The patch as a method: its direct solve, and then fast diagonalisation."""

import torch

from fns.kernels.compiling import Array
from fns.operators.operator import Operator
from fns.preconditioners.base import Estimate, Preconditioner, Tier
from fns.preconditioners.inverse import Inverse
from fns.preconditioners.linear_system import LinearSystem
from fns.preconditioners.transform.fast_diagonalisation import SeparableInverse, find_patch, separable_fit

_SETUP_PER_UNKNOWN, _ITERATION_PER_UNKNOWN, _ITERATIONS = 60, 30, 4


class InTurn(Inverse):
    """The second inverse gets what the first one leaves."""

    def __init__(self, A: Operator, first: Inverse, second: Inverse) -> None:
        self._A, self._first, self._second = A, first, second
        self.description = f"{second.description}, after {first.description}"

    def apply(self, r: Array) -> Array:
        e = self._first.apply(r)
        left = self._A.residual(*(torch.from_numpy(own).view(1, *self._A.grid) for own in (e, r)))
        return e + self._second.apply(left.numpy().ravel())

    def adjoint(self) -> "InTurn":
        return InTurn(self._A.adjoint, self._second.adjoint(), self._first.adjoint())


class Patched(Preconditioner):
    name = "patch"
    tier = Tier.ANALYTIC

    def estimate(self, system: LinearSystem) -> Estimate | str:
        if isinstance(patch := system.remembered(find_patch), str):
            return patch
        fit = system.remembered(separable_fit)
        assert not isinstance(fit, str)
        modes, transforms = fit.nanoseconds
        iteration = transforms / 2 + _ITERATION_PER_UNKNOWN
        return Estimate(system.cost(_SETUP_PER_UNKNOWN, iteration, _ITERATIONS, modes + patch.nanoseconds))

    def setup(self, system: LinearSystem) -> InTurn:
        patch, fit = system.remembered(find_patch), system.remembered(separable_fit)
        assert not isinstance(patch, str) and not isinstance(fit, str)
        first = patch.inverse(system.facts.absorption_sign)
        return InTurn(patch.A, first, SeparableInverse(patch.A, fit, definite=False))
