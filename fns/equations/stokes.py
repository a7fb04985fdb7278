"""Stokes flow round stiff, heavy inclusions, on a staggered grid."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.random import Generator

from fns.equations.base import Equation, Parameters, log_uniform, require_range
from fns.equations.staggered import stokes
from fns.operators.graph import GraphOperator
from fns.runtime.compiling import Array


def sinkers(cells: Sequence[int], rng: Generator, count: int = 6) -> Array:
    """Return which cells lie inside some balls, each about a quarter of the box across."""
    places = np.meshgrid(*((np.arange(n) + 0.5) / n for n in cells), indexing="ij", sparse=True)
    centres = rng.uniform(0.15, 0.85, (count, len(cells)))
    distances = (sum((x - at) ** 2 for x, at in zip(places, centre, strict=True)) for centre in centres)
    return np.any([squared < 0.11**2 for squared in distances], 0)


@dataclass(kw_only=True)
class Stokes(Equation):
    """Stokes flow on a staggered grid.

    n cells per axis, with inclusions that are `contrast_range` times as viscous. The last pressure is zero.
    """

    name = "stokes"
    dimensions = (2, 3)
    contrast_range: Sequence[float] = (1.0, 1e3)

    def __post_init__(self) -> None:
        self.train_sizes = self.train_sizes or ((16, 24) if self.dim == 2 else (8, 12))
        self.test_sizes = self.test_sizes or ((32,) if self.dim == 2 else (16,))
        super().__post_init__()

    def check(self) -> None:
        require_range("contrast_range", self.contrast_range, 0, 1e12)

    def draw(self, n: int, rng: Generator) -> Parameters:
        return {"contrast": log_uniform(rng, self.contrast_range)}

    def test_parameters(self) -> dict[str, Parameters]:
        return {"soft": {"contrast": self.contrast_range[0]}, "stiff": {"contrast": self.contrast_range[1]}}

    def operator(self, n: int, rng: Generator, parameters: Parameters) -> Any:
        return GraphOperator.of(stokes(np.where(sinkers((n,) * self.dim, rng), parameters["contrast"], 1.0))[:-1, :-1])
