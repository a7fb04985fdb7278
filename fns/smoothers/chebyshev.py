"""Chebyshev semi-iteration (Golub and Varga, 1961) on the diagonally scaled operator."""

import math

import torch
from torch import Tensor

from fns.kernels.rows import bounded_inverse
from fns.operators.operator import Operator
from fns.registry import require_choice, require_count, require_number
from fns.smoothers.base import Smoother, Sweep, richardson

_POWER_STEPS = 20
# The power method approaches the largest eigenvalue from below, and the polynomial grows fast above its interval.
_MARGIN = 1.05


def chebyshev_steps(degree: int, alpha: float) -> list[float]:
    """Step lengths whose polynomial is smallest on [1/alpha, 1]: the reciprocals of its roots."""
    middle, half_width = (1 + 1 / alpha) / 2, (1 - 1 / alpha) / 2
    return [1 / (middle + half_width * math.cos(math.pi * (2 * k + 1) / (2 * degree))) for k in range(degree)]


def largest_eigenvalue(A: Operator) -> Tensor:
    """Return the power method's estimate for D⁻¹A, from a fixed start so that set-up is repeatable."""
    axes = tuple(range(1, A.dim + 1))
    start = torch.randn(A.grid, generator=torch.Generator().manual_seed(0))
    x = start.to(A.coefficients).expand(len(A.coefficients), *A.grid)
    for _ in range(_POWER_STEPS):
        x = A.apply(x / torch.linalg.vector_norm(x, dim=axes, keepdim=True)) / A.diagonal
    return torch.linalg.vector_norm(x, dim=axes, keepdim=True)


class Chebyshev(Smoother):
    """Damps the eigenvalues between λmax/`alpha` and λmax with a polynomial of degree `degree`.

    `alpha="grid"` takes the number of unknowns along the longest axis, n − 1. With `safe`, Gershgorin's bound stands in
    for the power method, which makes the set-up quick.
    """

    name = "chebyshev"
    any_precision = True
    linear = True
    symmetric = True

    def __init__(self, degree: int = 10, alpha: float | str = 3.0, safe: bool = False) -> None:
        super().__init__()
        require_count("smoother.degree", degree, 1, 50)
        if alpha != "grid":
            require_number('smoother.alpha, unless it is "grid",', alpha, 1, 1e4)
        require_choice("smoother.safe", safe, (True, False))
        self.degree, self.alpha, self.safe = degree, alpha, safe

    def setup(self, A: Operator) -> Sweep:
        self.require_diagonal(A)
        if self.safe:
            unit = bounded_inverse(A.diagonal, A.coupling) / 2
        else:
            unit = 1 / (_MARGIN * largest_eigenvalue(A) * A.diagonal)
        alpha = max(*A.grid, 2) if isinstance(self.alpha, str) else self.alpha
        return richardson(A, [step * unit for step in chebyshev_steps(self.degree, alpha)])
