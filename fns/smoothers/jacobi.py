"""Weighted Jacobi."""

import torch
from torch import Tensor

from fns.operators.operator import Operator
from fns.registry import require_choice, require_count, require_number
from fns.smoothers.base import Smoother, Sweep, richardson


def safe_inverse_diagonal(A: Operator) -> Tensor:
    """1/d, reduced in rows that are not diagonally dominant so that Gershgorin's bound on D⁻¹A stays at 2."""
    size = A.diagonal.abs()
    return torch.sgn(A.diagonal).conj() / torch.maximum(size, (size + A.coupling).mul_(0.5))


class Jacobi(Smoother):
    """`sweeps` steps of weight `omega`. With `safe`, any omega < 1 converges on every positive definite A."""

    name = "jacobi"

    def __init__(self, sweeps: int = 5, omega: float = 2 / 3, safe: bool = False) -> None:
        super().__init__()
        require_count("smoother.sweeps", sweeps, 1, 1000)
        require_number("smoother.omega", omega, 0, 2)
        require_choice("smoother.safe", safe, (True, False))
        self.sweeps, self.omega, self.safe = sweeps, omega, safe

    def setup(self, A: Operator) -> Sweep:
        self.require_diagonal(A)
        inverse = safe_inverse_diagonal(A) if self.safe else A.diagonal.reciprocal()
        return richardson(A, [inverse.mul_(self.omega)] * self.sweeps)
