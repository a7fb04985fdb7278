"""Systems with several unknowns per cell in 3D: Stokes, Maxwell, solids and reservoirs."""

import itertools

import numpy as np
import scipy.ndimage
import scipy.sparse as sp
from numpy.random import Generator

from fns.equations import maxwell, staggered
from fns.equations.fields import blobs
from fns.equations.stokes import sinkers
from fns.evaluation.measure import Problem
from fns.gallery.field_kinds import Grid, as_problem, cells
from fns.runtime.compiling import Array
from fns.solver.solver import solve


def stokes(contrast: float, grid: Grid, rng: Generator) -> Problem:
    is_inside = sinkers(grid, rng)
    return as_problem(staggered.stokes(np.where(is_inside, contrast, 1.0)), staggered.weight(1.0 * is_inside))


def survey(grid: Grid, rng: Generator) -> Problem:
    return as_problem(*maxwell.survey(grid, rng))


def waveguide(permittivity: float, grid: Grid, rng: Generator) -> Problem:
    return as_problem(*maxwell.waveguide(grid, permittivity, 0.6))


def _brick(lame_ratio: float = 1.5) -> Array:
    """Return the stiffness (corner, component, corner, component) of a trilinear unit cube, by Gauss quadrature."""
    products = np.zeros((8, 3, 8, 3))
    for place in itertools.product(0.5 + np.array([-0.5, 0.5]) / 3**0.5, repeat=3):
        factors = [[[-1, 1] if axis == along else [1 - x, x] for axis, x in enumerate(place)] for along in range(3)]
        slopes = np.stack([np.einsum("i,j,k", *per_axis).ravel() for per_axis in factors], 1)
        products += np.multiply.outer(slopes, slopes) / 8
    return lame_ratio * products + products.transpose(0, 3, 2, 1) + np.einsum("icjc,ab->iajb", products, np.eye(3))


def _solid(is_solid: Array) -> Problem:
    """Clamped at the first layer, under its own weight. It is assembled as a stencil, which takes little memory."""
    nodes, brick = np.add(is_solid.shape, 1), _brick()
    corners, strides = list(itertools.product((0, 1), repeat=3)), np.array([nodes[1] * nodes[2], nodes[2], 1])
    in_corner = [np.pad(is_solid, [(step, 1 - step) for step in corner]).ravel() for corner in corners]
    is_free = np.any(in_corner, 0) & (np.arange(nodes.prod()) >= strides[0])
    free, number, parts = np.flatnonzero(is_free), np.cumsum(is_free) - 1, []
    for offset in itertools.product((-1, 0, 1), repeat=3):
        pairs = [(i, j) for i, j in np.ndindex(8, 8) if tuple(np.subtract(corners[j], corners[i])) == offset]
        present = np.stack([in_corner[i][free] for i, _ in pairs], 1)
        neighbours = (free + strides @ offset).clip(0, len(is_free) - 1)
        is_used = present.any(1) & is_free[neighbours]
        blocks = np.tensordot(present[is_used], np.array([brick[i, :, j] for i, j in pairs]), 1)
        parts.append((np.flatnonzero(is_used), number[neighbours[is_used]], blocks))
    rows, columns, blocks = (np.concatenate(pieces) for pieces in zip(*parts, strict=True))
    order, starts = np.argsort(rows, kind="stable"), np.r_[0, np.bincount(rows).cumsum()]
    A = sp.bsr_array((blocks[order], columns[order], starts)).tocsr()
    A.indices, A.indptr = A.indices.astype(np.int32), A.indptr.astype(np.int32)
    return Problem(A, np.tile([1.0, 0.3, 0], len(free)), ())


def solid(grid: Grid, rng: Generator) -> Problem:
    return _solid(np.ones(grid, bool))


def bone(grid: Grid, rng: Generator) -> Problem:
    """Voxels, of which a third are solid."""
    labels = scipy.ndimage.label(blobs(grid, rng, 2) > 0.4)[0]
    return _solid(labels == np.bincount(labels[labels > 0]).argmax())


def reservoir(grid: Grid, rng: Generator) -> Problem:
    """Return a Newton step for pressure and saturation, interleaved, with upwinded mobilities S² and (1 − S)²/5."""
    permeability, saturation = np.exp(blobs(grid, rng, 3)), 0.5 + 0.3 * np.tanh(blobs(grid, rng, 6)).ravel()
    network, sources = cells([permeability] * len(grid)), np.zeros(permeability.size)
    sources[-1] = 10
    pressure, couplings = solve(network, sources).x, sp.triu(network, 1).tocoo()
    steps = sp.eye_array(len(sources), format="csr")
    across = steps[couplings.row] - steps[couplings.col]
    flux = -couplings.data * (across @ pressure)
    upstream, row_sums = steps[np.where(flux > 0, couplings.row, couplings.col)], network.sum(1).clip(0)
    phases = (saturation**2, 2 * saturation, 0.05), ((1 - saturation) ** 2 / 5, 0.4 * (saturation - 1), -0.05)
    blocks = [
        [
            across.T @ sp.diags_array(-couplings.data * (upstream @ mobility)) @ across
            + sp.diags_array(row_sums * mobility),
            across.T @ sp.diags_array(flux * (upstream @ slope)) @ upstream
            + sp.diags_array(pores + row_sums * slope * pressure),
        ]
        for mobility, slope, pores in phases
    ]
    order = np.arange(2 * len(sources)).reshape(2, -1).T.ravel()
    return as_problem(sp.block_array(blocks, format="csr")[order][:, order], rng.standard_normal(len(order)))
