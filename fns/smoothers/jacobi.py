"""Weighted Jacobi."""

from fns.kernels.rows import bounded_inverse
from fns.operators.operator import Operator
from fns.registry import require_choice, require_count, require_number
from fns.smoothers.base import Smoother, Sweep, richardson


class Jacobi(Smoother):
    """`sweeps` steps of weight `omega`. With `safe`, any omega < 1 converges on every positive definite A."""

    name = "jacobi"
    any_precision = True
    linear = True
    needs_grid = False
    batched = True
    symmetric = True

    def __init__(self, sweeps: int = 5, omega: float = 2 / 3, safe: bool = False) -> None:
        super().__init__()
        require_count("smoother.sweeps", sweeps, 1, 1000)
        require_number("smoother.omega", omega, 0, 2)
        require_choice("smoother.safe", safe, (True, False))
        self.sweeps, self.omega, self.safe = sweeps, omega, safe

    def setup(self, A: Operator) -> Sweep:
        self.require_diagonal(A)
        inverse = bounded_inverse(A.diagonal, A.coupling) if self.safe else A.diagonal.reciprocal()
        return richardson(A, [inverse.mul_(self.omega)] * self.sweeps)
