"""Discretisations that several equations share. Axes are in NumPy order: (y, x) or (z, y, x)."""

import itertools
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from fns.operators.operator import Operator, unit_offset
from fns.runtime.compiling import Array

Entries = dict[tuple[int, ...], Any]


def laplacian(dim: int, scale: float = 1.0, shift: Any = 0.0) -> Entries:
    """Return scale · (−Δ by second differences at unit spacing) + shift."""
    neighbours = {unit_offset(dim, axis, step): -scale for axis in range(dim) for step in (-1, 1)}
    return {(0,) * dim: 2 * dim * scale + shift, **neighbours}


def finite_volumes(a: Array) -> Operator:
    """Return −∇·(a∇u) at unit spacing, with harmonic means on the faces and zero Dirichlet values."""
    offsets = tuple(sorted({unit_offset(a.ndim, axis, step) for axis in range(a.ndim) for step in (-1, 0, 1)}))
    # The planes are filled directly, because a training step makes a whole batch of these.
    planes, padded = np.zeros((len(offsets), *a.shape), np.result_type(a, float)), np.pad(a, 1, mode="edge")
    for axis, step in itertools.product(range(a.ndim), (-1, 1)):
        offset = unit_offset(a.ndim, axis, step)
        neighbour = padded[tuple(slice(1 + s, 1 + s + n) for s, n in zip(offset, a.shape, strict=True))]
        plane = planes[offsets.index(offset)]
        plane[...] = -2 * a * neighbour / (a + neighbour)
        planes[len(offsets) // 2] -= plane
        plane.swapaxes(0, axis)[0 if step < 0 else -1] = 0
    return Operator(offsets, torch.from_numpy(planes)[None], a.shape, (False,) * a.ndim).with_field(a)


def cell_conductances(conductances: Sequence[Array], row_sums: Array, periodic: Sequence[bool]) -> Operator:
    """Finite volumes from each cell's conductance along each axis, and its row sum. Other sides are closed."""
    entries: Entries = {}
    for (axis, conductance), step in itertools.product(enumerate(conductances), (-1, 1)):
        beside = np.roll(conductance, -step, axis)
        face = 2 * conductance * beside / np.maximum(conductance + beside, 1e-300)
        np.moveaxis(face, axis, 0)[-1 if step > 0 else 0] *= periodic[axis]
        entries[unit_offset(conductance.ndim, axis, step)] = -face
    diagonal = row_sums - sum(entries.values())
    return Operator.from_entries(
        {(0,) * row_sums.ndim: np.where(diagonal > 0, diagonal, 1), **entries}, row_sums.shape, periodic
    )


def bilinear_elements(n: int, strength: Any, angle: Any) -> Operator:
    """Return −∇·(C∇u), where C is 1 along `angle` and `strength` across it. Each is a number or (n, n)."""
    cos, sin = np.cos(angle), np.sin(angle)
    xx, yy, xy = cos**2 + strength * sin**2, sin**2 + strength * cos**2, (1 - strength) * cos * sin
    entries: Entries = defaultdict(float)
    for ay, ax, by, bx in itertools.product((0, 1), repeat=4):
        # The shape function of corner (y, x) has slopes of sign 2y − 1 and 2x − 1.
        slope_ay, slope_ax, slope_by, slope_bx = (2 * corner - 1 for corner in (ay, ax, by, bx))
        local = (
            xx * slope_ax * slope_bx * (1 + (ay == by)) / 6
            + yy * slope_ay * slope_by * (1 + (ax == bx)) / 6
            + xy * (slope_ax * slope_by + slope_ay * slope_bx) / 4
        )
        entries[by - ay, bx - ax] += local[1 - ay : n - ay, 1 - ax : n - ax] if np.ndim(local) else local
    return Operator.from_entries(entries, (n - 1, n - 1))


def convection_diffusion(n: int, epsilon: float, wind: Sequence[Any], scheme: str) -> Operator:
    """Return −εΔu + wind·∇u on the unit square, by "central" or "upwind" differences."""
    entries = laplacian(2, epsilon * n**2)
    for axis, speed in enumerate(wind):
        added_diffusion = np.abs(speed) * n / 2 if scheme == "upwind" else 0.0
        entries[0, 0] = entries[0, 0] + 2 * added_diffusion
        for step in (-1, 1):
            offset = unit_offset(2, axis, step)
            entries[offset] = entries[offset] + step * speed * n / 2 - added_diffusion
    return Operator.from_entries(entries, (n - 1, n - 1))
