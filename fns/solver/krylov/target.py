"""What "converged" means: the true residual meets the tolerance, also with every row given equal weight."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from fns.kernels.vectors import norms, scaled
from fns.operators.operator import AnyOperator

EPS = torch.finfo(torch.float64).eps
# A residual within this factor of the rounding in A x cannot be told from zero.
MARGIN = 3.0
# Where rounding alone leaves more than this, x has no digits to speak of.
HOPELESS = 1e-3


@dataclass(frozen=True)
class Residuals:
    """‖r‖/‖b‖, and the same ratio with each row of both divided by the largest entry of that row of A."""

    plain: float
    equilibrated: float

    def over(self, limits: "Residuals") -> float:
        ratios = self.plain / limits.plain, self.equilibrated / limits.equilibrated
        return math.inf if math.isnan(sum(ratios)) else max(ratios)


class Target:
    """The test for one right-hand side, which must not be zero. An `rtol` of zero asks for what rounding allows."""

    def __init__(self, A: AnyOperator, b: Tensor, weights: Tensor | None, rtol: float) -> None:
        self.A, self.b, self.weights, self.rtol = A, b, weights, rtol
        self.sizes = self._norms(b)
        self.limits = Residuals(rtol or EPS, rtol or EPS)

    def _norms(self, r: Tensor) -> Residuals:
        return Residuals(*norms(r, self.weights))

    def measure(self, r: Tensor) -> Residuals:
        norms = self._norms(r)
        return Residuals(norms.plain / self.sizes.plain, norms.equilibrated / self.sizes.equilibrated)

    def residual(self, x: Tensor | None) -> tuple[Tensor, Residuals]:
        if x is None:
            return self.b, Residuals(1.0, 1.0)
        r = self.A.residual(x, self.b)
        return r, self.measure(r)

    def rounding(self, x: Tensor) -> Residuals:
        """Return the residuals that rounding x and A x can cause."""
        sizes = self.measure(self.A.magnitudes().apply(x.abs()) + self.b.abs())
        return Residuals(EPS * sizes.plain, EPS * sizes.equilibrated)

    def is_exact(self, x: Tensor, reached: Residuals) -> bool:
        return reached.plain < 1e-7 and reached.over(self.rounding(x)) <= MARGIN

    def allow_for_rounding(self, x: Tensor, reached: Residuals) -> None:
        """Raise a limit that no x in double precision could meet. The plain one stays as the user set it."""
        if self.rtol and not (reached.plain <= self.rtol < reached.equilibrated):
            return
        floor = self.rounding(x)
        if max(floor.plain, floor.equilibrated) < HOPELESS:
            self.limits = Residuals(self.rtol or MARGIN * floor.plain, max(self.rtol, MARGIN * floor.equilibrated))

    def joint_weights(self) -> Tensor | None:
        """Return W such that ‖W r‖/‖b‖ meets the plain limit only if r meets both.

        Krylov methods watch this one norm.
        """
        if self.weights is None:
            return None
        factor = self.sizes.plain / self.sizes.equilibrated * self.limits.plain / self.limits.equilibrated
        return scaled(self.weights, factor, self.weights.dtype).clamp_min_(1)
