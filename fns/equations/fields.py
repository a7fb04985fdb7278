"""Random coefficient fields."""

import numpy as np
import scipy.fft
import scipy.ndimage
from numpy.random import Generator

from fns.runtime.compiling import Array


def gaussian_field(
    grid: tuple[int, ...], rng: Generator, alpha: float = 2.0, tau: float = 3.0, stretch: float = 1.0
) -> Array:
    """Mean 0, standard deviation 1, cosine coefficients ∝ (π²|k|² + τ²)^(−α/2).

    `stretch` lengthens the features along the last axis, which makes layers.
    """
    modes = list(np.meshgrid(*(np.arange(n, dtype=float) for n in grid), indexing="ij", sparse=True))
    modes[-1] = modes[-1] * stretch
    amplitudes = (np.pi**2 * sum(k**2 for k in modes) + tau**2) ** (-alpha / 2)
    field = scipy.fft.idctn(amplitudes * rng.standard_normal(grid), norm="ortho")
    return (field - field.mean()) / field.std()


def turned(field: Array, rng: Generator) -> Array:
    """Return the field with a random axis last, so that layers take every direction."""
    return np.ascontiguousarray(np.swapaxes(field, int(rng.integers(field.ndim)), -1))


def blobs(grid: tuple[int, ...], rng: Generator, width: float) -> Array:
    """White noise blurred over `width` points, with standard deviation 1."""
    field = scipy.ndimage.gaussian_filter(rng.standard_normal(grid), width)
    return field / field.std()
