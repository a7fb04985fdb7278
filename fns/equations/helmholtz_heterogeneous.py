"""The Helmholtz equation in a medium of varying speed, with an absorbing layer and a point source."""

import functools
from dataclasses import dataclass

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from fns.equations.assembly import laplacian
from fns.equations.base import Equation, Parameters
from fns.equations.fields import gaussian_field, turned
from fns.equations.wave_media import acoustic_waves, designed_speed, varied_waves
from fns.operators.operator import Operator
from fns.registry import require_number
from fns.runtime.compiling import Array

_LAYER = 20


def _layer_width(n: int) -> int:
    return max(min(_LAYER, n // 4), 1)


def wave_operator(speed: Array, points_per_wavelength: float = 10.0) -> Operator:
    """Return −Δ − κ²(1 + iγ) at unit spacing.

    γ rises quadratically to one over the outer 20 points (a quarter at most).
    """
    depths = [np.clip(1 - np.minimum(np.arange(n), np.arange(n)[::-1]) / _layer_width(n), 0, 1) for n in speed.shape]
    damping = functools.reduce(np.maximum, np.meshgrid(*depths, indexing="ij", sparse=True)) ** 2
    kappa = 2 * np.pi / points_per_wavelength * speed.min() / speed
    entries = laplacian(speed.ndim, shift=-(kappa**2) * (1 + 1j * damping))
    return Operator.from_entries(entries, speed.shape).with_field(speed)


def point_source(A: Operator, rng: Generator) -> Tensor:
    f = torch.zeros(1, *A.grid, dtype=A.dtype)
    f[(0, *(int(rng.integers(_layer_width(n), n - _layer_width(n))) for n in A.grid))] = 1
    return f


@dataclass(kw_only=True)
class HeterogeneousHelmholtz(Equation):
    """Waves whose speed is 1 + clip(0.5 + field/4, 0, 1), for a Gaussian field.

    Training draws other kinds too, each as a share of what the kinds before it leave: `designed` has a slow design
    region, `acoustic` a varying density in a PML, `varied` other media and sides, and `layered` is rougher.
    """

    name = "helmholtz_heterogeneous"
    dimensions = (2, 3)
    spectral_form = "waves"
    points_per_wavelength: float = 10.0
    layered: float = 0.3
    varied: float = 0.0
    acoustic: float = 0.0
    designed: float = 0.0

    def __post_init__(self) -> None:
        if self.dim == 2:
            self.train_sizes = self.train_sizes or (96, 128)
            self.test_sizes = self.test_sizes or (128, 256)
        self.train_sizes = self.train_sizes or (32, 40)
        super().__post_init__()

    def check(self) -> None:
        require_number("equation.points_per_wavelength", self.points_per_wavelength, 2, 1e4)
        for key in ("layered", "varied", "acoustic", "designed"):
            require_number(f"equation.{key}", getattr(self, key), -1e-9, 1)

    def draw(self, n: int, rng: Generator) -> Parameters:
        for kind in ("designed", "acoustic", "varied"):
            if getattr(self, kind) and rng.uniform() < getattr(self, kind):
                return {kind: True}
        return {"layered": rng.uniform() < self.layered}

    def test_parameters(self) -> dict[str, Parameters]:
        """Return a smooth medium, whatever the training draws."""
        return {self.name: {}}

    def operator(self, n: int, rng: Generator, parameters: Parameters) -> Operator:
        grid = (n - 1,) * self.dim
        if parameters.get("designed"):
            return wave_operator(designed_speed(grid, rng), self.points_per_wavelength * rng.uniform(0.9, 1.4))
        if parameters.get("acoustic"):
            return acoustic_waves(grid, rng, self.points_per_wavelength)
        if parameters.get("varied"):
            return varied_waves(grid, rng, self.points_per_wavelength)
        if not parameters.get("layered"):
            return wave_operator(1 + np.clip(0.5 + gaussian_field(grid, rng) / 4, 0, 1), self.points_per_wavelength)
        field = turned(gaussian_field(grid, rng, alpha=rng.uniform(1.3, 2), stretch=rng.uniform(1, 6)), rng)
        speed = 1 + rng.uniform(0.3, 3) * np.clip(0.4 + field / 4, 0, 1)
        return wave_operator(speed, self.points_per_wavelength * rng.uniform(0.8, 1.4))

    def right_hand_side(self, A: Operator, rng: Generator) -> Tensor:
        return point_source(A, rng)
