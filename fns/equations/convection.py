"""−εΔu + wind·∇u = f: the paper's constant wind (Section 4.2), and winds that vary."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from fns.equations.assembly import convection_diffusion
from fns.equations.base import Equation, Parameters, log_uniform, require_numbers, require_range
from fns.operators.operator import Operator
from fns.registry import require_choice


@dataclass(kw_only=True)
class _Convection(Equation):
    epsilon_range: Sequence[float] = (0.01, 1.0)
    test_epsilon: Sequence[float] = (0.5, 0.1, 0.05)

    def check(self) -> None:
        require_range("epsilon_range", self.epsilon_range, 0, 1e6)
        require_numbers("test_epsilon", self.test_epsilon, 0, 1e6)

    def draw(self, n: int, rng: Generator) -> Parameters:
        return {"epsilon": log_uniform(rng, self.epsilon_range)}

    def test_parameters(self) -> dict[str, Parameters]:
        return {f"ε={epsilon:g}": {"epsilon": epsilon} for epsilon in self.test_epsilon}


@dataclass(kw_only=True)
class ConvectionDiffusion(_Convection):
    """Wind (1, 1), central differences, u = 1 on the sides x = 1 and y = 1, u = 0 on the others.

    `flipped` mirrors the stencil in y and keeps the boundary values, as the code of the paper's authors does.
    """

    name = "convection_diffusion"
    flipped: bool = False

    def check(self) -> None:
        super().check()
        require_choice("equation.flipped", self.flipped, (True, False))

    def operator(self, n: int, rng: Generator, parameters: Parameters) -> Operator:
        return convection_diffusion(n, parameters["epsilon"], (-1.0 if self.flipped else 1.0, 1.0), "central")

    def right_hand_side(self, A: Operator, rng: Generator) -> Tensor:
        f = torch.zeros(1, *A.grid, dtype=A.dtype)
        f[:, -1, :] -= A.coefficients[0, A.offsets.index((1, 0))].item()
        f[:, :, -1] -= A.coefficients[0, A.offsets.index((0, 1))].item()
        return f


@dataclass(kw_only=True)
class ConvectionDominated(ConvectionDiffusion):
    name = "convection_dominated"
    epsilon_range: Sequence[float] = (1e-6, 1e-3)
    test_epsilon: Sequence[float] = (1e-3, 1e-4, 1e-5, 1e-6)


@dataclass(kw_only=True)
class VariableConvection(_Convection):
    """Convection in random smooth winds without divergence. The tests use `test_wind`: "recirculating" or "random"."""

    name = "convection_variable"
    epsilon_range: Sequence[float] = (5e-5, 0.1)
    test_epsilon: Sequence[float] = (1e-2, 1e-4)
    test_wind: str = "recirculating"
    scheme: str = "upwind"

    def check(self) -> None:
        super().check()
        require_choice("equation.test_wind", self.test_wind, ("recirculating", "random"))
        require_choice("equation.scheme", self.scheme, ("upwind", "central"))

    def test_parameters(self) -> dict[str, Parameters]:
        return {label: {**values, "wind": self.test_wind} for label, values in super().test_parameters().items()}

    def operator(self, n: int, rng: Generator, parameters: Parameters) -> Operator:
        y, x = np.meshgrid(*(np.arange(1, n) / n,) * 2, indexing="ij")
        if parameters.get("wind") == "recirculating":
            y, x = 2 * y - 1, 2 * x - 1
            wind = np.stack([-2 * x * (1 - y**2), 2 * y * (1 - x**2)])
        else:
            modes = np.arange(1, 5)
            sines = np.sin(np.pi * np.outer(np.arange(1, n) / n, modes))
            stream = sines @ (rng.standard_normal((4, 4)) / np.add.outer(modes**2, modes**2) ** 1.5) @ sines.T
            along_y, along_x = np.gradient(stream)
            wind = np.stack([-along_x, along_y])
            wind *= 2 / np.abs(wind).max()
            if rng.uniform() < 0.3:
                wind += rng.standard_normal((2, 1, 1))
        return convection_diffusion(n, parameters["epsilon"], list(wind), self.scheme).with_field(wind)
