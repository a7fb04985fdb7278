"""Anisotropic diffusion by bilinear elements: strength ξ across a direction θ (paper, Section 4.1)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from numpy.random import Generator

from fns.equations.assembly import bilinear_elements
from fns.equations.base import Equation, Parameters, log_uniform, require_numbers, require_range
from fns.equations.fields import gaussian_field
from fns.operators.operator import Operator
from fns.registry import require_number


@dataclass(kw_only=True)
class Anisotropy(Equation):
    """Anisotropic diffusion along the axes (θ = 0), with ξ log-uniform in `xi_range`."""

    name = "anisotropy"
    xi_range: Sequence[float] = (1e-5, 1.0)
    test_xi: Sequence[float] = (1e-1, 1e-2, 1e-3, 1e-4, 1e-5, 1e-6)

    def check(self) -> None:
        require_range("xi_range", self.xi_range, 0, 1)
        require_numbers("test_xi", self.test_xi, 0, 1)

    def draw(self, n: int, rng: Generator) -> Parameters:
        return {"xi": log_uniform(rng, self.xi_range)}

    def test_parameters(self) -> dict[str, Parameters]:
        return {f"ξ={xi:g}": {"xi": xi} for xi in self.test_xi}

    def operator(self, n: int, rng: Generator, parameters: Parameters) -> Operator:
        return bilinear_elements(n, parameters["xi"], 0.0)


@dataclass(kw_only=True)
class RotatedAnisotropy(Equation):
    """Anisotropic diffusion with a fixed ξ, and θ uniform in [0, π]. `test_theta` is in units of π."""

    name = "anisotropy_rotated"
    xi: float = 1e-6
    test_theta: Sequence[float] = (0.1, 0.2, 0.3, 0.4, 0.6, 0.7, 0.8, 0.9)

    def check(self) -> None:
        require_number("equation.xi", self.xi, 0, 1)
        require_numbers("test_theta", self.test_theta, -1, 1)

    def draw(self, n: int, rng: Generator) -> Parameters:
        return {"theta": rng.uniform()}

    def test_parameters(self) -> dict[str, Parameters]:
        return {f"θ={theta:g}π": {"theta": theta} for theta in self.test_theta}

    def operator(self, n: int, rng: Generator, parameters: Parameters) -> Operator:
        return bilinear_elements(n, self.xi, math.pi * parameters["theta"])


@dataclass(kw_only=True)
class VariableAnisotropy(Anisotropy):
    """Anisotropy whose direction is a smooth random field, with a standard deviation of one radian in the tests."""

    name = "anisotropy_variable"
    xi_range: Sequence[float] = (2e-3, 0.2)
    test_xi: Sequence[float] = (1e-2,)

    def draw(self, n: int, rng: Generator) -> Parameters:
        return {**super().draw(n, rng), "turning": rng.uniform(0.1, 1.2)}

    def operator(self, n: int, rng: Generator, parameters: Parameters) -> Operator:
        angle = rng.uniform(0, math.pi) + parameters.get("turning", 1.0) * gaussian_field((n, n), rng, alpha=4)
        return bilinear_elements(n, parameters["xi"], angle).with_field(angle)
