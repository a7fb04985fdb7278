"""−∇·(a∇u) = f by finite volumes, with log-normal or piecewise constant a."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from fns.equations.assembly import finite_volumes
from fns.equations.base import Equation, Parameters, require_choices, require_numbers, require_range
from fns.equations.fields import gaussian_field, turned
from fns.operators.operator import Operator
from fns.registry import require_number
from fns.runtime.compiling import Array

_PATTERNS = ("blocks", "channels", "inclusions")


@dataclass(kw_only=True)
class RandomDiffusion(Equation):
    """Diffusion whose log a is a Gaussian field of deviation σ. A share `rough` of the training fields are rough."""

    name = "diffusion_random"
    dimensions = (2, 3)
    sigma_range: Sequence[float] = (0.5, 2.5)
    test_sigma: Sequence[float] = (1.0, 2.0)
    rough: float = 0.25

    def check(self) -> None:
        require_range("sigma_range", self.sigma_range, 0, 10)
        require_numbers("test_sigma", self.test_sigma, 0, 10)
        require_number("equation.rough", self.rough, -1e-9, 1)

    def draw(self, n: int, rng: Generator) -> Parameters:
        return {"sigma": rng.uniform(self.sigma_range[0], self.sigma_range[1]), "rough": rng.uniform() < self.rough}

    def test_parameters(self) -> dict[str, Parameters]:
        return {f"σ={sigma:g}": {"sigma": sigma} for sigma in self.test_sigma}

    def operator(self, n: int, rng: Generator, parameters: Parameters) -> Operator:
        grid = (n - 1,) * self.dim
        if parameters.get("rough"):
            field = turned(gaussian_field(grid, rng, alpha=1.2, tau=10, stretch=rng.choice([1, 3, 8])), rng)
        else:
            field = gaussian_field(grid, rng)
        return finite_volumes(np.exp(parameters["sigma"] * field))


@dataclass(kw_only=True)
class JumpDiffusion(Equation):
    """Diffusion whose a is 1 or 10^−U(`decades`): on 4 blocks per axis, in channels, or in round inclusions."""

    name = "diffusion_jumps"
    dimensions = (2, 3)
    decades: Sequence[float] = (3.0, 6.0)
    patterns: Sequence[str] = _PATTERNS

    def check(self) -> None:
        require_range("decades", self.decades, 0, 12)
        require_choices("patterns", self.patterns, _PATTERNS)

    def draw(self, n: int, rng: Generator) -> Parameters:
        return {"pattern": rng.choice(self.patterns)}

    def test_parameters(self) -> dict[str, Parameters]:
        return {pattern: {"pattern": pattern} for pattern in self.patterns}

    def operator(self, n: int, rng: Generator, parameters: Parameters) -> Operator:
        fewest, most = self.decades
        position = (np.arange(n - 1) + 0.5) / (n - 1)
        if parameters["pattern"] == "blocks":
            blocks = (4,) * self.dim
            values = np.where(rng.uniform(size=blocks) < 0.5, 1.0, 10 ** -rng.uniform(fewest, most, blocks))
            return finite_volumes(values[np.ix_(*((4 * position).astype(int),) * self.dim)])
        if parameters["pattern"] == "channels":
            conducting = np.abs(gaussian_field((n - 1,) * self.dim, rng, alpha=4, tau=10)) < 0.2
        else:
            conducting = self._inclusions(position, rng)
        return finite_volumes(np.where(conducting, 1.0, 10 ** -rng.uniform(fewest, most)))

    def _inclusions(self, position: Array, rng: Generator) -> Array:
        axes = np.meshgrid(*(position,) * self.dim, indexing="ij", sparse=True)
        inside = np.zeros((len(position),) * self.dim, bool)
        for _ in range(12):
            inside |= sum((axis - rng.uniform()) ** 2 for axis in axes) < rng.uniform(0.04, 0.1) ** 2
        return inside
