"""The electric field across a flat photonic device, as frequency-domain codes assemble it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from fns.equations.base import Equation, Parameters, log_uniform, require_range
from fns.equations.fields import blobs
from fns.equations.wave_media import matched_waves
from fns.operators.operator import Operator
from fns.runtime.compiling import Array


def _design(shape: tuple[int, ...], rng: Generator, feature: float, grey: bool) -> Array:
    field = blobs(shape, rng, feature)
    return (1 + np.tanh(field * log_uniform(rng, (0.3, 5)))) / 2 if grey else field > 0


@dataclass(kw_only=True)
class Photonics(Equation):
    """Waveguides that meet a design region of two materials, in a strong PML. `wavelength` is in points."""

    name = "photonics"
    permittivity_range: Sequence[float] = (5.0, 13.0)
    wavelength_range: Sequence[float] = (28.0, 55.0)

    def __post_init__(self) -> None:
        self.train_sizes = self.train_sizes or (128, 192)
        self.test_sizes = self.test_sizes or (256,)
        super().__post_init__()

    def check(self) -> None:
        require_range("permittivity_range", self.permittivity_range, 1, 100)
        require_range("wavelength_range", self.wavelength_range, 4, 1e4)

    def draw(self, n: int, rng: Generator) -> Parameters:
        (least, most), (shortest, longest) = self.permittivity_range, self.wavelength_range
        return {
            "permittivity": rng.uniform(least, most),
            "wavelength": rng.uniform(shortest, longest),
            "cladding": rng.choice([1.0, 1.0, 2.1]),
            "grey": rng.uniform() < 0.3,
        }

    def test_parameters(self) -> dict[str, Parameters]:
        return {"silicon in air": {"permittivity": 12.0, "wavelength": 40.0, "cladding": 1.0}}

    def operator(self, n: int, rng: Generator, parameters: Parameters) -> Operator:
        wavelength, cladding = parameters["wavelength"], parameters["cladding"]
        across, onward = np.indices((n - 1, n - 1)) - (n - 1) * rng.uniform(0.42, 0.58, (2, 1, 1))
        half_width = wavelength * rng.uniform(0.1, 0.2)
        material = (np.abs(across) < half_width) | (
            (np.abs(onward) < half_width) & (across > 0) & (rng.uniform() < 0.3)
        )
        region = (np.abs(across) < n * rng.uniform(0.08, 0.2)) & (np.abs(onward) < n * rng.uniform(0.08, 0.2))
        design = _design(region.shape, rng, wavelength * rng.uniform(0.05, 0.12), parameters.get("grey", False))
        permittivity = cladding + (parameters["permittivity"] - cladding) * np.where(region, design, material)
        squared = (2 * np.pi / wavelength) ** 2 * permittivity
        return matched_waves(squared, 1.0, rng.uniform(10, 25), rng.uniform(5, 20), wrapped=rng.uniform() < 0.5)

    def right_hand_side(self, A: Operator, rng: Generator) -> Tensor:
        """Return a line source across the incoming waveguide."""
        f, n = torch.zeros(1, *A.grid, dtype=A.dtype), A.grid[0]
        f[0, n // 3 : n - n // 3, n // 4] = 1
        return f
