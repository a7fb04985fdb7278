"""Wave problems beyond the smooth medium in a standard layer, so that a model meets in training what users bring."""

import functools
import itertools
import math
from typing import Any

import numpy as np
from numpy.random import Generator

from fns.equations.assembly import Entries
from fns.equations.base import log_uniform
from fns.equations.fields import blobs, gaussian_field, turned
from fns.operators.operator import Operator, unit_offset
from fns.runtime.compiling import Array, along


def _speed(grid: tuple[int, ...], rng: Generator) -> Array:
    """Return a background that is anywhere from uniform to varied, often with sharp bodies or strata in it."""
    if rng.uniform() < 0.2:
        return np.ones(grid)
    speed = 1 + log_uniform(rng, (0.01, 2)) * np.clip(0.5 + gaussian_field(grid, rng) / 4, 0, 1)
    shape, kind = gaussian_field(grid, rng, alpha=rng.uniform(3, 4), tau=rng.uniform(3, 8)), rng.uniform()
    if kind < 0.4:
        return np.where(shape > rng.uniform(0, 1.5), speed * log_uniform(rng, (0.65, 3)), speed)
    if kind < 0.65:
        depth = np.linspace(0, 1, grid[-1]) + rng.uniform(0, 0.1) * shape
        beds = 1 + rng.uniform(0, 2) * np.linspace(0, 1, 30) + rng.uniform(0, 0.4, 30)
        return speed * turned(beds[np.clip(depth * 30, 0, 29).astype(int)], rng)
    return speed


def designed_speed(grid: tuple[int, ...], rng: Generator) -> Array:
    """Return a box or an ellipsoid of slower material, whose grading is anywhere from gentle to sharp."""
    places = np.meshgrid(*(np.linspace(-1, 1, n) for n in grid), indexing="ij", sparse=True)
    power = rng.choice([2, 40])
    inside = sum(np.abs((x - rng.uniform(-0.1, 0.1)) / rng.uniform(0.3, 0.6)) ** power for x in places) < 1
    density = (1 + np.tanh(blobs(grid, rng, rng.uniform(3, 10)) * log_uniform(rng, (0.3, 4)))) / 2
    return 1 / (1 + rng.uniform(0.4, 1.3) * density * inside)


def matched_waves(
    squared: Array, stiffness: Any, width: float, strength: float, wrapped: bool = False, symmetric: bool = False
) -> Operator:
    """Return −∇·(a∇u) − aκ²u with a = `stiffness`, in a PML whose stretch rises as a cube.

    Frequency-domain codes write it unsymmetric, and often wrapped round.
    """
    grid, dim = squared.shape, squared.ndim

    def stretch(axis: int, shift: float = 0.0) -> Array:
        position = (np.arange(grid[axis]) + shift + 0.5) % grid[axis]
        depth = np.clip(1 - np.minimum(position, grid[axis] - position) / min(width, min(grid) / 4), 0, 1)
        return along(1 + 1j * strength * depth**3, axis, dim)

    a, entries = np.broadcast_to(stiffness, grid), {}
    volume = math.prod(map(stretch, range(dim))) if symmetric else 1
    for axis, step in itertools.product(range(dim), (-1, 1)):
        beside = a.take(np.arange(grid[axis]) + step, axis, mode="wrap" if wrapped else "clip")
        face = 2 * a * beside / (a + beside)
        entries[unit_offset(dim, axis, step)] = -face * (volume / (stretch(axis) * stretch(axis, step / 2)))
    entries[(0,) * dim] = -sum(entries.values()) - a * squared * volume
    return Operator.from_entries(entries, grid, (wrapped,) * dim)


def acoustic_waves(grid: tuple[int, ...], rng: Generator, points_per_wavelength: float) -> Operator:
    """Return waves with a density that rises with the speed or by itself, in a PML. In 2D that may be a strong one."""
    speed, flat = _speed(grid, rng), len(grid) == 2
    density = speed ** rng.uniform(0, 0.8) * np.exp(rng.uniform(0, 0.3) * gaussian_field(grid, rng))
    squared = (2 * np.pi / (points_per_wavelength * log_uniform(rng, (0.7, 2))) * speed.min() / speed) ** 2
    stiffness, strength = 1 / density if rng.uniform() < 0.7 else 1.0, log_uniform(rng, (2, 16) if flat else (1.5, 5))
    return matched_waves(squared, stiffness, rng.uniform(8, 25), strength, symmetric=not flat)


def varied_waves(grid: tuple[int, ...], rng: Generator, points_per_wavelength: float) -> Operator:
    """Return waves with a sponge or a PML of random width; at times a free surface, at times loss everywhere."""
    dim, speed = len(grid), _speed(grid, rng)
    squared = (2 * np.pi / (points_per_wavelength * log_uniform(rng, (0.4, 2.2))) * speed.min() / speed) ** 2
    squared = squared * (1 + 1j * (rng.uniform() < 0.2) * log_uniform(rng, (0.005, 1)))
    width, strength = min(rng.uniform(10, 32), min(grid) / 4), rng.uniform(0.7, 1.8)
    free_surface, matched = rng.uniform() < 0.3, rng.uniform() < 0.3

    def profile(axis: int, shift: float = 0.0) -> Array:
        position = np.arange(grid[axis]) + shift
        to_side = np.minimum(np.inf if free_surface and axis == 0 else position, grid[axis] - 1 - position)
        return along(strength * np.clip(1 - to_side / width, 0, None) ** 2, axis, dim)

    def stretch(axis: int, shift: float = 0.0) -> Array:
        return 1 + 1j * matched * profile(axis, shift)

    volume = math.prod(stretch(axis) for axis in range(dim))
    entries: Entries = {
        unit_offset(dim, axis, step): -volume / (stretch(axis) * stretch(axis, step / 2))
        for axis in range(dim)
        for step in (-1, 1)
    }
    layer = volume if matched else 1 + 1j * functools.reduce(np.maximum, map(profile, range(dim)))
    return Operator.from_entries({(0,) * dim: -sum(entries.values()) - squared * layer, **entries}, grid)
