"""Plane stress by bilinear elements, with two interleaved unknowns per point."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from numpy.random import Generator

from fns.equations.base import Equation, Parameters, log_uniform, require_range
from fns.equations.fields import blobs
from fns.operators.operator import Operator
from fns.runtime.compiling import Array
from fns.structure.layout import as_operator


def _square_element(poisson: float = 0.3) -> Array:
    """Return the plane-stress stiffness of a bilinear unit square, by 2×2 Gauss quadrature."""
    law = np.array([[1, poisson, 0], [poisson, 1, 0], [0, 0, (1 - poisson) / 2]]) / (1 - poisson**2)
    stiffness = np.zeros((8, 8))
    for y, x in itertools.product(0.5 + np.array([-0.5, 0.5]) / 3**0.5, repeat=2):
        along_y, along_x = np.outer([-1, 1], [1 - x, x]).ravel(), np.outer([1 - y, y], [-1, 1]).ravel()
        strain = np.zeros((3, 8))
        strain[0, ::2], strain[1, 1::2], strain[2, ::2], strain[2, 1::2] = along_y, along_x, along_x, along_y
        stiffness += strain.T @ law @ strain / 4
    return stiffness


def clamped_plate(moduli: Array) -> tuple[sp.csr_array, Array]:
    """Return the stiffness without the unknowns of the clamped first column, and the load of the plate's own weight."""
    nodes = np.arange((moduli.shape[0] + 1) * (moduli.shape[1] + 1)).reshape(moduli.shape[0] + 1, -1)
    corners = nodes[:-1, :-1].reshape(-1, 1) + nodes[:2, :2].ravel()
    unknowns = (2 * corners[..., None] + np.arange(2)).reshape(-1, 8)
    entries = moduli.reshape(-1, 1) * _square_element().ravel()
    A = sp.csr_array((entries.ravel(), (np.repeat(unknowns, 8, 1).ravel(), np.tile(unknowns, 8).ravel())))
    load = np.bincount(unknowns[:, ::2].ravel(), np.repeat(moduli.ravel(), 4), A.shape[0])
    free = np.repeat(nodes % nodes.shape[1] > 0, 2)
    return A[free][:, free], load[free]


@dataclass(kw_only=True)
class Elasticity(Equation):
    """A plate of n × n cells as topology optimisation meets it: cubed densities over a void `void_range` as stiff."""

    name = "elasticity"
    void_range: Sequence[float] = (1e-4, 1.0)

    def check(self) -> None:
        require_range("void_range", self.void_range, 0, 1)

    def draw(self, n: int, rng: Generator) -> Parameters:
        return {"void": log_uniform(rng, self.void_range)}

    def test_parameters(self) -> dict[str, Parameters]:
        return {"solid": {"void": 1.0}, "design": {"void": self.void_range[0]}}

    def operator(self, n: int, rng: Generator, parameters: Parameters) -> Operator:
        density, void = np.clip(1.2 - np.abs(blobs((n, n), rng, n / 16)), 0, 1), parameters["void"]
        return as_operator(clamped_plate(void + (1 - void) * density**3)[0], (n + 1, n, 2))
