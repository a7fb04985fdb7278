"""Maxwell's equations on a 3D Yee grid: a dielectric waveguide in a PML, or a survey of conducting ground."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.random import Generator

from fns.equations.base import Equation, Parameters, require_choices, require_range
from fns.equations.staggered import curl_curl, current, pml_widths
from fns.operators.graph import GraphOperator
from fns.runtime.compiling import Array

_OXIDE = 2.08  # its relative permittivity
_AIR_CONDUCTIVITY = 1e-8  # in S/m


def waveguide(cells: Sequence[int], permittivity: float, hole: float) -> tuple[sp.csr_array, Array]:
    """Return a wire on oxide along the first axis, with a hole at this share of its length, and a current across it.

    The wavelength in the wire is 12 cells.
    """
    wavelength, layer = 12 * permittivity**0.5, min(8, min(cells) // 4)
    x, y, z = np.ix_(*(np.arange(n) - n // 2 for n in cells))
    half_width = min(6, cells[1] // 6)
    is_wire = (np.abs(y + 0.5) < half_width) & (np.abs(z + 0.5) < half_width / 2 + 0.1)
    is_hole = np.hypot(x - (hole - 0.5) * cells[0], y + 0.5) < 0.4 * half_width
    medium = np.where(is_wire & ~is_hole, permittivity, np.where(z + 0.5 < -half_width / 2, _OXIDE, 1.0))
    widths = [pml_widths(n, layer, 3 * wavelength / layer) for n in cells]
    across = slice(cells[1] // 2 - half_width, cells[1] // 2 + half_width)
    source = current(cells, 1, (layer + 1, across, cells[2] // 2 - 1))
    return curl_curl(widths, -((2 * np.pi / wavelength) ** 2) * medium), source


def survey(cells: Sequence[int], rng: Generator) -> tuple[sp.csr_array, Array]:
    """Return a wire on the ground, over a body that conducts 100 times better. The outer cells grow 20-fold.

    The skin depth is 15 of the inner cells.
    """
    x, y, z = np.ix_(*(np.linspace(-1, 1, n) for n in cells))
    centre = rng.uniform(-0.2, 0.2, 2)
    is_body = (x - centre[0]) ** 2 + (y - centre[1]) ** 2 + (z + 0.2) ** 2 < 0.04
    conductivity = np.where(z > 0.2, _AIR_CONDUCTIVITY, np.where(is_body, 100, np.where(z < -0.4, 0.1, 1)))
    widths = [20 ** (2.5 * np.abs(place.ravel()) - 1.5).clip(0) for place in (x, y, z)]
    source = current(cells, 0, (slice(cells[0] // 3, cells[0] // 2), cells[1] // 2, cells[2] // 2))
    return curl_curl(widths, 2j / 15**2 * conductivity), source


@dataclass(kw_only=True)
class Maxwell(Equation):
    """Maxwell's equations on a Yee grid.

    n³ cells. `kinds` lists "waveguide", whose core has a permittivity in `permittivity_range`, and "survey".
    """

    name = "maxwell"
    dimensions = (3,)
    dim: int = 3
    kinds: Sequence[str] = ("waveguide",)
    permittivity_range: Sequence[float] = (4.0, 12.0)

    def __post_init__(self) -> None:
        self.train_sizes, self.test_sizes = self.train_sizes or (8, 12), self.test_sizes or (16,)
        super().__post_init__()

    def check(self) -> None:
        require_choices("kinds", self.kinds, ("waveguide", "survey"))
        require_range("permittivity_range", self.permittivity_range, 1, 100)

    def draw(self, n: int, rng: Generator) -> Parameters:
        least, most = self.permittivity_range
        return {"kind": rng.choice(self.kinds), "permittivity": rng.uniform(least, most)}

    def test_parameters(self) -> dict[str, Parameters]:
        return {kind: {"kind": kind, "permittivity": self.permittivity_range[1]} for kind in self.kinds}

    def operator(self, n: int, rng: Generator, parameters: Parameters) -> Any:
        if parameters["kind"] == "survey":
            return GraphOperator.of(survey((n,) * 3, rng)[0])
        return GraphOperator.of(waveguide((n,) * 3, parameters["permittivity"], rng.uniform(0.5, 0.7))[0])
