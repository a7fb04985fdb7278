"""Systems of the kinds that PDE libraries assemble: stretched, periodic and masked grids, elasticity and waves."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.ndimage
import scipy.sparse as sp
from numpy.random import Generator

from fns.equations.assembly import cell_conductances
from fns.equations.elasticity import clamped_plate
from fns.equations.fields import blobs, gaussian_field
from fns.equations.helmholtz_heterogeneous import point_source, wave_operator
from fns.equations.wave_media import matched_waves
from fns.evaluation.measure import Problem
from fns.runtime.compiling import Array, along

Grid = tuple[int, ...]


def as_problem(A: Any, b: Array, kept: Array | None = None) -> Problem:
    A = sp.csr_array(A) if kept is None else sp.csr_array(A)[kept.ravel()][:, kept.ravel()]
    A.sum_duplicates()
    A.eliminate_zeros()
    A.indices, A.indptr = A.indices.astype(np.int32), A.indptr.astype(np.int32)
    return Problem(A, b.ravel() if kept is None else b.ravel()[kept.ravel()], ())


def cells(conductivities: Sequence[Array], periodic: int | None = None) -> Any:
    """Finite volumes from each cell's conductance along each axis. Beyond the first layer of cells, u is zero."""
    row_sums = np.zeros(conductivities[0].shape)
    row_sums[0] = 2 * conductivities[0][0]
    return cell_conductances(conductivities, row_sums, [axis == periodic for axis in range(row_sums.ndim)]).tocsr()


def stretched(grid: Grid, rng: Generator) -> Problem:
    """Return a resistivity survey: padding that grows 30-fold, layers, and a body 100 times as conductive."""
    places = np.meshgrid(*(np.linspace(-1, 1, n) for n in grid), indexing="ij", sparse=True)
    widths = [30 ** np.clip(2 * np.abs(x) - 1, 0, None) for x in places]
    sigma = np.where(places[0] > 0.2, 0.1, 1) * np.where(sum((x - 0.1) ** 2 for x in places) < 0.04, 100, 1)
    volume = functools.reduce(np.multiply, widths)
    return as_problem(cells([sigma * volume / width**2 for width in widths]), rng.standard_normal(grid))


def polar(grid: Grid, rng: Generator) -> Problem:
    radius = np.broadcast_to(np.linspace(1, 0.05, grid[0])[:, None], grid)
    return as_problem(cells([radius, 1 / (2 * np.pi) ** 2 / radius], periodic=1), rng.standard_normal(grid))


def periodic(grid: Grid, rng: Generator) -> Problem:
    return as_problem(cells([np.exp(gaussian_field(grid, rng))] * len(grid), periodic=1), rng.standard_normal(grid))


def porous(grid: Grid, rng: Generator) -> Problem:
    """Only the pores that reach the first layer are unknowns."""
    labels, _ = scipy.ndimage.label(blobs(grid, rng, 2.5) > (0.1 if len(grid) == 3 else -0.5))
    pores = np.isin(labels, labels[0][labels[0] > 0])
    return as_problem(cells([pores.astype(float)] * len(grid)), rng.standard_normal(grid), pores)


def reacting(grid: Grid, rng: Generator) -> Problem:
    """Return an implicit step of two species that turn into each other, stacked."""
    rate = sp.diags_array(0.01 * np.exp(gaussian_field(grid, rng)).ravel())
    first, second = (cells([np.full(grid, k)] * len(grid)) + 1e-4 * sp.eye_array(rate.shape[0]) for k in (1.0, 0.1))
    return as_problem(sp.block_array([[first + rate, -rate / 2], [-rate, second + rate / 2]]), rng.random((2, *grid)))


def _plate(moduli: Array) -> Problem:
    A, load = clamped_plate(moduli)
    return as_problem(A, load)


def elasticity(grid: Grid, rng: Generator) -> Problem:
    return _plate(np.ones(grid))


def topology(grid: Grid, rng: Generator) -> Problem:
    """Return a design halfway through its optimisation: cubed densities over a void that is 1e9 times softer."""
    density = np.clip(1.2 - np.abs(blobs(grid, rng, grid[0] / 16)), 0, 1)
    return _plate(1e-9 + density**3)


def _photonics(permittivity: Array) -> Problem:
    """Matched layers as frequency-domain codes write them: unsymmetric, and wrapped round."""
    parts = []
    for n in permittivity.shape:
        place = np.arange(0, n, 0.5)
        stretch = 1 + 8j * np.clip(1 - np.minimum(place, n - 1 - place) / 20, 0, 1) ** 3
        step = sp.eye_array(n, k=1) + sp.eye_array(n, k=1 - n) - sp.eye_array(n)
        parts.append(sp.diags_array(1 / stretch[::2]) @ step.T @ sp.diags_array(1 / stretch[1::2]) @ step)
    source = np.zeros(permittivity.shape, complex)
    source[len(source) // 2, len(source[0]) // 4] = 1
    return as_problem(sp.kronsum(*parts[::-1]) - sp.diags_array((2 * np.pi / 40) ** 2 * permittivity.ravel()), source)


def _guide(grid: Grid) -> Array:
    return np.where(np.abs(np.indices(grid)[0] - grid[0] // 2) < 6, 12.0, 1.0)


def waveguide(grid: Grid, rng: Generator) -> Problem:
    return _photonics(_guide(grid))


def _designed(grid: Grid, rng: Generator, region: tuple[slice, ...]) -> Problem:
    permittivity = _guide(grid)
    permittivity[region] = np.where(blobs(grid, rng, 3) > 0, 12, 1)[region]
    return _photonics(permittivity)


def filled_design(grid: Grid, rng: Generator) -> Problem:
    """Return a design that reaches to within half a wavelength of the PML."""
    return _designed(grid, rng, tuple(slice(40, n - 40) if n > 120 else slice(n // 3, -n // 3) for n in grid))


def design_region(grid: Grid, rng: Generator) -> Problem:
    return _designed(grid, rng, tuple(slice(n // 3, n - n // 3) for n in grid))


def acoustic(grid: Grid, rng: Generator) -> Problem:
    """Beds of rising speed and density round a fast, light body, in an unsymmetric PML."""
    depth = along(np.linspace(0, 1, grid[0]), 0, len(grid)) + 0.03 * blobs(grid, rng, grid[0] / 12)
    speed = 1 + np.floor(6 * depth.clip(0, 1)) / 4
    body = blobs(grid, rng, grid[0] / 10) > 1.3
    speed, density = np.where(body, 3, speed), np.where(body, 1.3, 1.5 * speed**0.5)
    A = matched_waves((2 * np.pi / 10 / speed) ** 2, 1 / density, 20 if len(grid) == 2 else 10, 8)
    return as_problem(A.tocsr(), point_source(A, rng).numpy())


def lens(grid: Grid, rng: Generator) -> Problem:
    """Return a design region in the middle half, whose speed is graded between the background's and half of that."""
    slowness, middle = np.ones(grid), tuple(slice(n // 4, n - n // 4) for n in grid)
    slowness[middle] = 1.5 + np.tanh(blobs(grid, rng, 8))[middle] / 2
    A = wave_operator(1 / slowness)
    return as_problem(A.tocsr(), point_source(A, rng).numpy())
