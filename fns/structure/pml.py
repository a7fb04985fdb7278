"""The complex stretching of the coordinates in a perfectly matched layer (PML), from a stencil of any width."""

import functools

import numpy as np

from fns.operators.operator import MOST_FIELDS, Operator
from fns.runtime.compiling import Array, along, host

_STRETCHED = 2e-3
# The points in the low and the high layer of each axis.
Margins = list[tuple[int, int]]


def _moment_weights(A: Operator, axis: int) -> Array:
    """Return (2, offsets): they give the couplings back and on of three points with a row's first and second moment."""
    steps = np.array(A.offsets)[:, axis]
    return np.stack([steps * (steps - 1), steps * (steps + 1)]) / 2


def _middle_line(A: Operator, axis: int) -> Array:
    """Return the coefficients (offsets, n) along this axis through the middle of the grid."""
    index = (slice(None) if other == axis else n // 2 for other, n in enumerate(A.grid))
    return host(A.coefficients[0][(slice(None), *index)])


def _other_axis(axis: int) -> int:
    return axis - 1 if axis else 1


def _stretch_ratios(A: Operator, axis: int) -> Array:
    """Return the couplings (2, n) along an axis over those across it: 1/s², for any density and scaling of the rows."""
    line = _middle_line(A, axis).astype(complex)
    across = _moment_weights(A, _other_axis(axis)).sum(0) @ line
    ratios = _moment_weights(A, axis) @ line / np.where(across == 0, np.inf, across)
    if (radius := A.radii[axis]) > 1 and not A.periodic[axis]:  # rows that are cut off have no true moments
        ratios[:, :radius], ratios[:, -radius:] = ratios[:, radius, None], ratios[:, -radius - 1, None]
    return ratios


def find_layers(A: Operator) -> tuple[Margins, float] | None:
    """Their widths, and the sign of their absorption."""
    if A.dim == 1 or A.is_constant or min(A.radii) == 0 or min(A.grid) <= (3 if A.is_star else 2 * MOST_FIELDS):
        return None
    widths, total = [], 0.0
    for axis, n in enumerate(A.grid):
        ratio = _stretch_ratios(A, axis).sum(0)
        phases = np.angle(ratio * ratio[n // 2].conjugate())
        plain = np.abs(phases) < _STRETCHED
        # The outermost rows lack neighbours, which can look like a stretch.
        low, high = (width * (width > A.radii[axis]) for width in (int(plain.argmax()), int(plain[::-1].argmax())))
        widths.append((low, high))
        total -= bool(low) * phases[low - 1] + bool(high) * phases[-high]
    fits = all(n - sum(sides) >= max(4, n // 4) for n, sides in zip(A.grid, widths, strict=True))
    return (widths, float(np.copysign(1, total))) if fits and np.any(widths) else None


def volumes(A: Operator) -> Array | None:
    """Return the product of the stretches, if A has a PML and its rows are not yet multiplied by that."""
    if (layers := find_layers(A)) is None:
        return None
    factors = []
    for axis, (n, (low, high)) in enumerate(zip(A.grid, layers[0], strict=True)):
        ratio, inner = _stretch_ratios(A, axis).sum(0), slice(low, n - high)
        across = _moment_weights(A, _other_axis(axis)).sum(0) @ _middle_line(A, axis)
        if np.abs(np.angle(across * across[n // 2].conjugate()))[A.radii[axis] : -A.radii[axis]].max() > 0.1:
            return None
        stretch = np.sqrt(np.median(ratio[inner].real) / ratio)
        stretch[inner], stretch[0], stretch[-1] = 1, stretch[1] if low else 1, stretch[-2] if high else 1
        factors.append(along(stretch, axis, A.dim))
    product = functools.reduce(np.multiply, factors).ravel()
    return product if np.isfinite(product).all() and product.all() else None
