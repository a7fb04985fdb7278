"""A nine-point stencil C and a multiplier m with C ≈ m (L − κ²) on a band's coarse grid.

Plain differences at three points per wavelength would give waves the wrong speed. Here each column of C is fitted to
its own κ², above all on the circle of modes that resonate there, as by Stolk, Ahmed and Bhowmik (2014).
"""

import numpy as np
import torch
from torch import Tensor

from fns.preconditioners.helmholtz.standing_band import StandingBand
from fns.runtime.compiling import Array, host

_POWERS = 4  # of κ² in the fitted stencil
_SAMPLES = 24  # frequencies per axis in the fit
_ON_CIRCLE = 100.0  # the weight of the resonant frequencies in it
# 1, and the second differences along the first axis, along the second, and along both.
_ONE = (0, 1, 0)
_SECOND = (-1, 2, -1)
_PARTS = np.array([np.outer(first, second).ravel() for second in (_ONE, _SECOND) for first in (_ONE, _SECOND)], float)


def _part_symbols(angles: list[Array]) -> Array:
    first, second = np.meshgrid(*(2 - 2 * np.cos(angle) for angle in angles), indexing="ij")
    return np.stack([np.ones_like(first), first, second, first * second], -1)


def _fit(parts: Array, laplacian: Array, middle: float, radius: float) -> tuple[Array, Array]:
    """Return the weights of the parts: in C, (powers, parts) as polynomials in (κ² − middle)/radius, and in m."""

    def equations(modes: Array, squared: Array, weights: Array) -> Array:
        powers = np.vander((squared - middle) / radius, _POWERS, increasing=True)
        in_stencil = (powers[:, :, None] * parts[modes, None]).reshape(len(squared), 4 * _POWERS)
        return np.c_[in_stencil, (squared - laplacian[modes])[:, None] * parts[modes]] * weights[:, None]

    resonant, every = np.flatnonzero(np.abs(laplacian - middle) < radius), np.arange(len(laplacian))
    rows = [equations(resonant, laplacian[resonant], _ON_CIRCLE / np.sqrt(laplacian[resonant] + 0.02))]
    for squared in middle + radius * np.linspace(-0.9, 0.9, _POWERS):
        weights = 1 / (np.abs(laplacian - squared) + 0.1) / (1 + np.abs(laplacian))
        rows.append(equations(every, np.full(len(every), squared), weights))
    matrix = np.concatenate(rows)
    # m is one for the constant mode.
    found = np.linalg.lstsq(np.delete(matrix, -4, 1), -matrix[:, -4])[0]
    return found[:-3].reshape(_POWERS, 4), np.r_[1, found[-3:]]


def band_stencil(band: StandingBand, laplacian: Tensor, squared: Tensor, least: float) -> tuple[Tensor, Tensor]:
    """Return the columns of C (9, *grid), and m.

    All is in units of the largest κ², of which `least` is the smallest.
    """
    angles = [angle.numpy() for angle in band.coarse.frequencies()]
    symbols = _part_symbols(angles)
    sample = np.ix_(*(np.unique(((m - 1) * np.linspace(0, 1, _SAMPLES) ** 1.3).round()).astype(int) for m in band.grid))
    low, high = 0.9 * least, 1.05
    middle, radius = (high + low) / 2, (high - low) / 2
    polynomials, mass = _fit(
        symbols[sample].reshape(-1, 4), host(laplacian)[sample].ravel().astype(float), middle, radius
    )
    # Beyond the fitted range, and in absorption, C is linear in κ².
    fitted = squared.real.clamp(low, high)
    powers = torch.linalg.vander(((fitted - middle) / radius).flatten(), N=_POWERS).T
    columns = fitted.new_tensor(polynomials @ _PARTS).T @ powers
    columns = columns - fitted.new_tensor(mass @ _PARTS)[:, None] * (squared - fitted).flatten()
    return columns.view(9, *band.grid), fitted.new_tensor(symbols @ mass)
