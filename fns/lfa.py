"""Local Fourier analysis (Brandt, 1977): what one iteration does to each frequency on an infinite grid.

A stencil is an array with odd sides and the diagonal entry at its centre. Results are complex arrays over
`frequencies(n)` along each axis; their absolute value is the convergence factor.
"""

import numpy as np
import torch
from numpy.typing import ArrayLike

from fns.errors import require
from fns.operators import symbol as symbols
from fns.runtime.compiling import Array
from fns.smoothers.chebyshev import chebyshev_steps

__all__ = ["chebyshev", "convolution", "frequencies", "jacobi", "smoothing_factor", "symbol", "with_correction"]


def frequencies(n: int = 64) -> Array:
    """Return the angles of a periodic grid of n points in rising order, as after `numpy.fft.fftshift`."""
    return 2 * np.pi * np.fft.fftshift(np.fft.fftfreq(n))


def symbol(stencil: ArrayLike, n: int = 64) -> Array:
    """Return the number by which the stencil multiplies the mode exp(i θ·x)."""
    image = np.array(stencil, complex)
    require(image.ndim >= 1 and all(side % 2 for side in image.shape), f"a stencil needs odd sides, got {image.shape}")
    return symbols.symbol(torch.from_numpy(image), [torch.from_numpy(frequencies(n))] * image.ndim).numpy()


def _scaled_symbol(stencil: ArrayLike, n: int) -> Array:
    values, centre = symbol(stencil, n), np.ravel(stencil)[np.size(stencil) // 2]
    require(centre != 0, "the centre of the stencil is zero, so this smoother is not defined for it")
    return values / centre


def jacobi(stencil: ArrayLike, omega: float = 2 / 3, sweeps: int = 1, n: int = 64) -> Array:
    """Return the factor of `sweeps` sweeps of weighted Jacobi."""
    return (1 - omega * _scaled_symbol(stencil, n)) ** sweeps


def chebyshev(
    stencil: ArrayLike, degree: int = 10, alpha: float = 3.0, n: int = 64, largest: float | None = None
) -> Array:
    """Return the factor of Chebyshev semi-iteration.

    `largest` is the assumed top eigenvalue of D⁻¹A; None is the true one.
    """
    values = _scaled_symbol(stencil, n)
    values = values / (largest or np.abs(values).max())
    return np.prod([1 - step * values for step in chebyshev_steps(degree, alpha)], axis=0)


def convolution(stencil: ArrayLike, expand: ArrayLike, contract: ArrayLike, n: int = 64) -> Array:
    """Return the factor of the `conv` smoother with the kernels `expand` and `contract`, each (channels, 3, 3)."""
    first, second = (np.reshape(np.asarray(kernels), (-1, 3, 3)) for kernels in (expand, contract))
    layers = sum(symbol(a, n) * symbol(b, n) for a, b in zip(first, second, strict=True))
    image = np.asarray(stencil)
    scale = np.abs(image).max() * (-1 if image.flat[image.size // 2] < 0 else 1)
    return 1 - layers * symbol(image, n) / scale


def with_correction(factor: ArrayLike, stencil: ArrayLike, multiplier: ArrayLike) -> Array:
    """Return the factor of Φ followed by H, from Φ's `factor` and H's multiplier ϑ over the same frequencies."""
    values = np.asarray(factor)
    return (1 - np.asarray(multiplier) * symbol(stencil, len(values))) * values


def smoothing_factor(factor: ArrayLike) -> float:
    """Return the largest convergence factor among the high frequencies: those outside [−π/2, π/2) on some axis."""
    sizes = np.abs(factor)
    angles = np.meshgrid(*map(frequencies, sizes.shape), indexing="ij")
    return float(sizes[np.any([(theta < -np.pi / 2) | (theta >= np.pi / 2) for theta in angles], axis=0)].max())
