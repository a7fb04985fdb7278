"""−∇·(a∇u) = f as users' libraries assemble it: on stretched, masked or periodic grids, and with any sides."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.ndimage
from numpy.random import Generator

from fns.equations.assembly import cell_conductances
from fns.equations.base import Equation, Parameters, log_uniform, require_choices
from fns.equations.diffusion import JumpDiffusion, RandomDiffusion
from fns.equations.fields import gaussian_field, turned
from fns.operators.operator import Operator
from fns.runtime.compiling import Array, along

_KINDS = ("smooth", "jumps", "rough", "stretched", "masked", "periodic", "sides")


def _stretched(a: Array, rng: Generator) -> list[Array]:
    """Cells that grow towards the sides, round a body of another conductivity."""
    places = [along(np.linspace(-1, 1, n), axis, a.ndim) for axis, n in enumerate(a.shape)]
    growth = log_uniform(rng, (1.5, 30))
    widths = [growth ** np.clip(2 * np.abs(x) - 1, 0, None) for x in places]
    body = sum((x - rng.uniform(-0.3, 0.3)) ** 2 for x in places) < rng.uniform(0.1, 0.4) ** 2
    volume = a * np.where(body, log_uniform(rng, (0.01, 100)), 1) * functools.reduce(np.multiply, widths)
    return [volume / width**2 for width in widths]


def _fluid(grid: tuple[int, ...], rng: Generator) -> Array:
    """Return the cells between solid obstacles that reach the first layer."""
    open_cells = gaussian_field(grid, rng, alpha=4, tau=log_uniform(rng, (4, 30))) < rng.uniform(0.4, 1.3)
    open_cells[0] = True
    labels, _ = scipy.ndimage.label(open_cells)
    return labels == labels.flat[0]


def _boundary_row_sums(conductances: list[Array], rng: Generator, mixed: bool) -> Array:
    """Return the row sums. The first side is fixed.

    With `mixed`, each other one is closed, fixed, Robin, or fixed along half its length.
    """
    row_sums = np.zeros(conductances[0].shape)
    row_sums[0] = 2 * conductances[0][0]
    for side in range(1, 2 * row_sums.ndim * mixed):
        layer, conductance = (
            np.moveaxis(field, side // 2, 0)[-(side % 2)] for field in (row_sums, conductances[side // 2])
        )
        reach = len(layer) // rng.choice([1, 1, 2])
        layer[:reach] += rng.choice([0, 2, log_uniform(rng, (1e-3, 1))]) * conductance[:reach]
    return row_sums


@dataclass(kw_only=True)
class MixedDiffusion(Equation):
    """Each system is of one of the `kinds`, and there is a test case for each. Solid cells keep identity rows."""

    name = "diffusion_mixed"
    dimensions = (2, 3)
    kinds: Sequence[str] = _KINDS

    def check(self) -> None:
        require_choices("kinds", self.kinds, _KINDS)

    def draw(self, n: int, rng: Generator) -> Parameters:
        return {"kind": rng.choice(self.kinds)}

    def test_parameters(self) -> dict[str, Parameters]:
        return {kind: {"kind": kind} for kind in self.kinds}

    def operator(self, n: int, rng: Generator, parameters: Parameters) -> Operator:
        grid, kind = (n - 1,) * self.dim, parameters["kind"]
        if kind in ("smooth", "jumps"):
            family = RandomDiffusion(dim=self.dim, rough=0) if kind == "smooth" else JumpDiffusion(dim=self.dim)
            return family.operator(n, rng, family.draw(n, rng))
        # Two colours need an even length round a periodic axis.
        grid = (n + n % 2,) * self.dim if kind == "periodic" else grid
        roughness = (
            {"alpha": rng.uniform(1, 1.5), "tau": 10, "stretch": rng.choice([1, 3, 8])} if kind == "rough" else {}
        )
        a = np.exp(rng.uniform(0.2, 2) * turned(gaussian_field(grid, rng, **roughness), rng))
        a = a * _fluid(grid, rng) if kind == "masked" else a
        conductances = _stretched(a**0.3, rng) if kind == "stretched" else [a] * self.dim
        periodic = [kind == "periodic" and axis > 0 for axis in range(self.dim)]
        return cell_conductances(
            conductances, _boundary_row_sums(conductances, rng, kind in ("sides", "rough")), periodic
        )
