"""−Δu = f by the five-point (3D: seven-point) stencil."""

from dataclasses import dataclass

from numpy.random import Generator

from fns.equations.assembly import laplacian
from fns.equations.base import Equation, Parameters
from fns.operators.operator import Operator


@dataclass(kw_only=True)
class Poisson(Equation):
    name = "poisson"
    dimensions = (2, 3)

    def operator(self, n: int, rng: Generator, parameters: Parameters) -> Operator:
        return Operator.from_entries(laplacian(self.dim), (n - 1,) * self.dim)
