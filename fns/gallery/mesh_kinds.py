"""Finite elements on unstructured meshes of an arch, assembled by scikit-fem from the `benchmark` extra.

`grid` gives only the dimension and, as its product, the rough number of unknowns.
"""

import math
from typing import Any

import numpy as np
import scipy.sparse as sp
import scipy.spatial
import skfem
from numpy.random import Generator
from skfem.helpers import curl, dd, ddot, dot, grad, trace
from skfem.models.elasticity import lame_parameters, linear_elasticity
from skfem.models.general import divergence
from skfem.models.poisson import laplace, mass, unit_load, vector_laplace

from fns.evaluation.measure import Problem
from fns.gallery.field_kinds import Grid, as_problem
from fns.runtime.compiling import Array

_LENGTH = 3  # of the arch, whose width is one
_INNER_RADIUS = 1.5
_JITTER = 0.15  # of the lattice's spacing


def _jittered_lattice(dim: int, cells_across: int, rng: Generator) -> Array:
    """Return the corners and centres of the cells of a box. Those on a side move only within it."""
    cells = np.array([_LENGTH * cells_across] + [cells_across] * (dim - 1))
    corners, centres = (np.indices(counts.tolist()).reshape(dim, -1).T for counts in (cells + 1, cells))
    nodes = np.vstack([corners, centres + 0.5])
    is_free = (nodes > 0) & (nodes < cells)
    return (nodes + is_free * rng.uniform(-_JITTER, _JITTER, nodes.shape)) / cells_across


def _arch(grid: Grid, unknowns_per_node: float, rng: Generator) -> Any:
    """Return the Delaunay mesh of a box, bent into a quarter ring. Its foot is the side y = 0."""
    dim, node_count = len(grid), math.prod(grid) / unknowns_per_node
    nodes = _jittered_lattice(dim, max(round((node_count / (2 * _LENGTH)) ** (1 / dim)), 2), rng)
    elements = scipy.spatial.Delaunay(nodes).simplices
    # Qhull may lay flat elements on the sides.
    volumes = np.abs(np.linalg.det(nodes[elements[:, 1:]] - nodes[elements[:, :1]]))
    elements = elements[volumes > 1e-6 * volumes.mean()]
    angle, radius = np.pi / 2 * nodes[:, 0] / _LENGTH, _INNER_RADIUS + nodes[:, 1]
    bent = np.vstack([radius * np.cos(angle), radius * np.sin(angle), *nodes.T[2:]])
    return (skfem.MeshTri if dim == 2 else skfem.MeshTet)(bent, np.ascontiguousarray(elements.T))


def _at_foot(x: Array) -> Array:
    return np.isclose(x[1], 0)


def _without(A: Any, b: Array, fixed: Any) -> Problem:
    is_kept = np.ones(len(b), bool)
    is_kept[fixed.all()] = False
    return as_problem(A, b, is_kept)


def _lagrange(grid: Grid, order: int, components: int, rng: Generator) -> Any:
    """Return the basis of Lagrange elements with this many unknowns at each node."""
    dim = len(grid)
    element = getattr(skfem, f"Element{'Tri' if dim == 2 else 'Tet'}P{order}")()
    mesh = _arch(grid, components * order**dim, rng)
    return skfem.Basis(mesh, element if components == 1 else skfem.ElementVector(element), intorder=2)


def heat(order: int, grid: Grid, rng: Generator) -> Problem:
    """Return conduction with lumps that conduct 100 times better."""
    basis = _lagrange(grid, order, 1, rng)
    conductivity = np.where(np.sin(7 * np.asarray(basis.global_coordinates())).prod(0) > 0.3, 100.0, 1.0)
    A = skfem.BilinearForm(lambda u, v, w: conductivity * dot(grad(u), grad(v))).assemble(basis)
    return _without(A, unit_load.assemble(basis), basis.get_dofs(_at_foot))


def transport(grid: Grid, rng: Generator) -> Problem:
    """Return convection along the arch at a Péclet number of about 10,000, stabilised by SUPG."""

    @skfem.BilinearForm
    def form(u: Any, v: Any, w: Any) -> Any:
        wind = np.array([-w.x[1], w.x[0]]) / np.hypot(*w.x)
        return 3e-4 * dot(grad(u), grad(v)) + dot(wind, grad(u)) * (v + w.h / 2 * dot(wind, grad(v)))

    basis = _lagrange(grid, 1, 1, rng)
    return _without(form.assemble(basis), unit_load.assemble(basis), basis.get_dofs(_at_foot))


def solid(order: int, poisson_ratio: float, grid: Grid, rng: Generator) -> Problem:
    """Return the arch under its own weight, clamped at its foot."""
    basis = _lagrange(grid, order, len(grid), rng)
    stiffness = linear_elasticity(*lame_parameters(1, poisson_ratio)).assemble(basis)
    return _without(stiffness, skfem.LinearForm(lambda v, w: -v[1]).assemble(basis), basis.get_dofs(_at_foot))


def plate(grid: Grid, rng: Generator) -> Problem:
    """Return a Kirchhoff plate on Morley elements, clamped all round."""
    basis = skfem.Basis(_arch(grid, 4, rng), skfem.ElementTriMorley(), intorder=2)
    bending = skfem.BilinearForm(lambda u, v, w: 0.7 * ddot(dd(u), dd(v)) + 0.3 * trace(dd(u)) * trace(dd(v)))
    return _without(bending.assemble(basis), unit_load.assemble(basis), basis.get_dofs())


def stokes(grid: Grid, rng: Generator) -> Problem:
    """Return a stirred flow on Taylor–Hood elements, with walls everywhere but at the foot."""
    velocity = _lagrange(grid, 2, 2, rng)
    B = divergence.assemble(velocity, velocity.with_element(skfem.ElementTriP1()))
    A = sp.block_array([[vector_laplace.assemble(velocity), -B.T], [-B, None]])
    force = skfem.LinearForm(lambda v, w: w.x[0] * v[1]).assemble(velocity)
    walls = np.setdiff1d(velocity.mesh.boundary_facets(), velocity.mesh.facets_satisfying(_at_foot))
    return _without(A, np.r_[force, np.zeros(B.shape[0])], velocity.get_dofs(walls))


def room(grid: Grid, rng: Generator) -> Problem:
    """Return sound from a point source, eight wavelengths along the arch, whose walls absorb a little."""
    basis, wavenumber = skfem.Basis(_arch(grid, 8, rng), skfem.ElementTetP2()), 16
    walls = mass.assemble(basis.boundary())
    A = laplace.assemble(basis) - wavenumber**2 * mass.assemble(basis) - 0.05j * wavenumber * walls
    source = np.zeros(basis.N, complex)
    source[rng.integers(basis.N)] = 1
    return as_problem(A, source)


def eddy_currents(grid: Grid, rng: Generator) -> Problem:
    """Return a conductor in nearly insulating surroundings, on Nédélec elements."""

    @skfem.BilinearForm
    def conduction(u: Any, v: Any, w: Any) -> Any:
        return np.where(np.abs(w.x[2] - 0.5) < 0.2, 100, 1e-2) * dot(u, v)

    basis = skfem.Basis(_arch(grid, 7, rng), skfem.ElementTetN0())
    A = skfem.BilinearForm(lambda u, v, w: dot(curl(u), curl(v))).assemble(basis) + 1j * conduction.assemble(basis)
    current = skfem.LinearForm(lambda v, w: w.x[0] * v[1] - w.x[1] * v[0]).assemble(basis)
    return _without(A, current.astype(complex), basis.get_dofs())
