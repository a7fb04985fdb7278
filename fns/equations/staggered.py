"""Staggered grids: Stokes flow on a MAC grid, and Maxwell's equations on a Yee grid. Components are stacked."""

import functools
import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from fns.runtime.compiling import Array, along, resized


def _on_axis(matrix: Any, axis: int, shape: Sequence[int]) -> sp.csr_array:
    """Acts along one axis of an array of this shape."""
    before, after = (sp.eye_array(int(np.prod(part))) for part in (shape[:axis], shape[axis + 1 :]))
    return sp.csr_array(sp.kron(before, sp.kron(matrix, after, "csr"), "csr"))


def _difference(n: int) -> Any:
    """Return the difference matrix from n values to the n − 1 gaps between them."""
    return sp.eye_array(n - 1, n, k=1) - sp.eye_array(n - 1, n)


def between(values: Array, *axes: int) -> Array:
    """Return the means of neighbours along each of these axes."""
    for axis in axes:
        values = (np.delete(values, 0, axis) + np.delete(values, -1, axis)) / 2
    return values


def stokes(viscosity: Array) -> sp.csr_array:
    """Return −∇·(2η ε(u)) + ∇p and −∇·u at unit spacing, between free-slip walls. The pressure's level is left open.

    The unknowns are the velocities on the inner faces of the cells, then the pressures.
    """
    cells, axes = viscosity.shape, range(viscosity.ndim)
    faces = [resized(cells, axis, cells[axis] - 1) for axis in axes]
    gradients = [_on_axis(_difference(cells[axis]), axis, cells) for axis in axes]
    K: list[list[Any]] = [[None for _ in axes] for _ in axes]
    for axis, G in enumerate(gradients):
        K[axis][axis] = G @ sp.diags_array(2 * viscosity.ravel()) @ G.T
    for a, b in itertools.combinations(axes, 2):
        on_edges = sp.diags_array(np.exp(between(np.log(viscosity), a, b)).ravel())
        first, second = _on_axis(_difference(cells[b]), b, faces[a]), _on_axis(_difference(cells[a]), a, faces[b])
        K[a][a], K[b][b] = K[a][a] + first.T @ on_edges @ first, K[b][b] + second.T @ on_edges @ second
        K[a][b] = first.T @ on_edges @ second
        K[b][a] = K[a][b].T
    rows = [[*row, G] for row, G in zip(K, gradients, strict=True)]
    return sp.csr_array(sp.block_array([*rows, [*(G.T for G in gradients), None]], format="csr"))


def weight(density: Array) -> Array:
    """Return the right-hand side of `stokes` for gravity along the first axis."""
    others = sum(density.size // n * (n - 1) for n in density.shape[1:])
    return np.r_[between(density, 0).ravel(), np.zeros(others + density.size)]


def edge_shapes(cells: Sequence[int]) -> list[tuple[int, ...]]:
    """Return the shapes of the three components in `curl_curl`. Edges in the walls are no unknowns."""
    return [tuple(n - (other != axis) for other, n in enumerate(cells)) for axis in range(3)]


def curl_curl(widths: Sequence[Array], coefficient: Array) -> sp.csr_array:
    """Return ∇×∇×E + `coefficient` · E between perfect conductors, weighted by volumes so that it is symmetric.

    `widths` are the cells' along each axis, and are complex in a PML. The coefficient has one value per cell.
    """
    shapes, gaps = edge_shapes(coefficient.shape), [between(width, 0) for width in widths]

    def volumes(*across: int) -> Array:
        sides = (along(widths[axis] if axis in across else gaps[axis], axis, 3) for axis in range(3))
        return functools.reduce(np.multiply, sides).ravel()

    def slope(component: int, axis: int) -> sp.csr_array:
        return _on_axis(sp.diags_array(-1 / widths[axis]) @ _difference(len(widths[axis])).T, axis, shapes[component])

    A: list[list[Any]] = [[None] * 3 for _ in range(3)]
    for axis in range(3):
        A[axis][axis] = sp.diags_array(volumes(axis) * between(coefficient, *({0, 1, 2} - {axis})).ravel())
    for a, b in itertools.combinations(range(3), 2):
        first, second, faces = slope(a, b), slope(b, a), sp.diags_array(volumes(a, b))
        A[a][a], A[b][b] = A[a][a] + first.T @ faces @ first, A[b][b] + second.T @ faces @ second
        A[a][b] = -first.T @ faces @ second
        A[b][a] = A[a][b].T
    return sp.csr_array(sp.block_array(A, format="csr"))


def pml_widths(n: int, layer: int, strength: float) -> Array:
    """Unit cells, of which `layer` at each end are stretched into the complex plane."""
    depth = (np.abs(np.arange(n) - (n - 1) / 2) - n / 2 + layer).clip(0) / layer
    return 1 + 1j * strength * depth**3


def current(cells: Sequence[int], component: int, box: tuple[Any, ...]) -> Array:
    """Return the right-hand side of `curl_curl` for a unit current on the edges `box` of one component."""
    parts = [np.zeros(shape, complex) for shape in edge_shapes(cells)]
    parts[component][box] = 1
    return np.concatenate([part.ravel() for part in parts])
