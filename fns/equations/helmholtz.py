"""−Δu − κ²u = g with zero Dirichlet values (paper, Section 4.3)."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from numpy.random import Generator
from torch import Tensor

from fns.equations.assembly import laplacian
from fns.equations.base import Case, Equation, Parameters, require_numbers, require_range
from fns.errors import require
from fns.operators.operator import Operator


@dataclass(kw_only=True)
class Helmholtz(Equation):
    """Waves with a constant κh from `kappa_h_range`. Test i has κ = `test_kappa[i]` and size `test_sizes[i]`."""

    name = "helmholtz"
    dimensions = (2, 3)
    kappa_h_range: Sequence[float] = (0.3, 0.6)
    test_kappa: Sequence[float] = (25, 125)

    def check(self) -> None:
        require_range("kappa_h_range", self.kappa_h_range, 0, 3)
        require_numbers("test_kappa", self.test_kappa, 0, 1e5)
        message = "equation.test_sizes must have one size, or one for each of equation.test_kappa"
        require(len(self.test_sizes or ()) in (1, len(self.test_kappa)), message)

    def draw(self, n: int, rng: Generator) -> Parameters:
        return {"kappa": n * rng.uniform(self.kappa_h_range[0], self.kappa_h_range[1])}

    def cases(self) -> list[Case]:
        sizes = list(self.test_sizes or ()) * len(self.test_kappa)
        return [Case(f"κ={kappa:g}", n, {"kappa": kappa}) for kappa, n in zip(self.test_kappa, sizes, strict=False)]

    def operator(self, n: int, rng: Generator, parameters: Parameters) -> Operator:
        return Operator.from_entries(laplacian(self.dim, n**2, -(parameters["kappa"] ** 2)), (n - 1,) * self.dim)

    def right_hand_side(self, A: Operator, rng: Generator) -> Tensor:
        return torch.ones(1, *A.grid, dtype=A.dtype)
