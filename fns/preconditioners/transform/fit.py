"""The separable operator that is nearest to a stencil, from a sample of its grid lines.

    A ≈ Σₜ Bₜ ⊗ Xₜ ⊗ Yₜ,   with each of Xₜ and Yₜ one of its axis's two matrices M and K

The Bₜ are banded matrices along one axis, the line axis, on which the coefficients may do anything. Scalings of the
rows by a function per axis become part of these matrices. All estimates are medians, so a local defect does not show.
"""

import functools
import itertools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fns.operators.operator import MOST_FIELDS, Operator
from fns.operators.symbol import as_image
from fns.preconditioners.transform.axis import SAME, Axis, UniformAxis, constant_bands, median_bands
from fns.preconditioners.work import Effort, Work
from fns.runtime.compiling import Array, along, host, trailing

_SAMPLES = {2: 7, 3: 3}


@dataclass(frozen=True)
class SeparableFit:
    """A separable operator that is fitted to A.

    `bands` is (terms, n, band). `misfit` is the sampled rows' mean relative error, `share` how many have one.
    """

    line_axis: int
    axes: dict[int, Axis]
    bands: Array
    misfit: float
    share: float

    @property
    def exact(self) -> bool:
        return self.share == 0

    @property
    def dense_length(self) -> int:
        """The summed length of the axes that no fast transform fits, whose modes are dense matrices."""
        return sum(axis.n for axis in self.axes.values() if not axis.side)

    def effort(self, unknowns: int) -> Effort:
        """Count the search for the modes, and one solve."""
        fast_axes = sum(bool(axis.side) for axis in self.axes.values())
        per_unknown = Work(streamed=self.bands.shape[2], transformed=fast_axes, flops=4 * self.dense_length)
        return Effort(Work(serial_flops=sum(axis.mode_flops for axis in self.axes.values())), per_unknown * unknowns)

    def _on_the_grid(self, of_rows: Callable[[Array], Array]) -> Array:
        dim, total = len(self.axes) + 1, np.zeros(())
        pairs = [
            [along(of_rows(bands), a, dim) for bands in (axis.mass, axis.stiffness)] for a, axis in self.axes.items()
        ]
        for band, factors in zip(self.bands, itertools.product(*pairs), strict=True):
            total = total + functools.reduce(np.multiply, factors, along(of_rows(band), self.line_axis, dim))
        return total

    def diagonal(self) -> Array:
        return self._on_the_grid(lambda bands: bands[:, bands.shape[1] // 2])

    def row_sums(self) -> Array:
        return self._on_the_grid(lambda bands: bands.sum(1))


def _inner_positions(A: Operator, axis: int) -> Array:
    n, count = A.grid[axis], 1 if A.is_constant else _SAMPLES[A.dim]
    if n <= MOST_FIELDS and not A.is_constant:
        return np.arange(n)
    # Uneven steps, so that the sample neither lies on a plane of symmetry nor follows a periodic pattern.
    return np.unique((n * (np.arange(count) + 0.6 + 0.2 * np.sin(2.4 * np.arange(count))) / (count + 0.2)).astype(int))


def _lines(A: Operator, planes: Array, axis: int, positions: list[Array]) -> Array:
    """Return the coefficients (offsets, lines, n) along `axis`, at all the `positions` on the other axes."""
    index = np.ix_(*positions[:axis], np.arange(A.grid[axis]), *positions[axis:])
    values = planes[trailing(*index)]
    for a, steps in enumerate(np.array(A.offsets).T if A.is_constant else ()):
        reached = index[a] + steps.reshape(-1, *(1,) * A.dim)
        values = values * (A.periodic[a] | ((reached >= 0) & (reached < A.grid[a])))
    return np.moveaxis(values, axis + 1, -1).reshape(len(values), -1, A.grid[axis])


def _fit_axis(A: Operator, planes: Array, axis: int) -> Axis:
    others = [a for a in range(A.dim) if a != axis]
    lines, offsets = _lines(A, planes, axis, [_inner_positions(A, a) for a in others]), np.array(A.offsets)
    band = np.eye(2 * A.radii[axis] + 1)[offsets[:, axis] + A.radii[axis]]
    # Applied to a constant across the line, A gives K and some M; applied to a parabola, M alone.
    spatial = [a for a in others if A.grid[a] > MOST_FIELDS] or others
    parabola = -(offsets[:, spatial] ** 2).sum(1, keepdims=True) / 2
    masses, stiffnesses = (np.tensordot(lines, weights, (0, 0)) for weights in (band * parabola, band))
    return Axis.from_lines(masses, stiffnesses, A.periodic[axis])


def _line_axis(A: Operator, axes: list[Axis]) -> int:
    """Return the axis that fits worst, or else the one whose transform would cost most.

    An axis of fields comes first; that makes ϑ a small matrix per frequency.
    """

    def difficulty(a: int) -> tuple[float, ...]:
        axis = axes[a]
        misfit = axis.misfit if axis.misfit > 10 * SAME else 0.0
        return A.grid[a] <= MOST_FIELDS, not axis.has_modes, misfit, axis.mode_flops, not axis.periodic, -a

    return max(range(A.dim), key=difficulty)


def _in_closed_form(A: Operator) -> SeparableFit | None:
    """Fit a constant stencil of radius one that is even in all axes but one: (a, b, a) is (b + 2a) M − a K."""
    if not A.is_constant or set(A.radii) != {1} or min(A.grid) <= MOST_FIELDS:
        return None
    image = host(as_image(A.coefficients[0].flatten(), A.offsets))
    uneven = [not np.array_equal(image, np.flip(image, a)) for a in range(A.dim)]
    if sum(uneven) > 1:
        return None
    line = max(range(A.dim), key=lambda a: (uneven[a], not A.periodic[a], -a))
    axes: dict[int, Axis] = {a: UniformAxis.of(A.grid[a], A.periodic[a]) for a in range(A.dim) if a != line}
    for a in axes:
        image = np.stack([image.sum(a), -image.take(0, a)], a)
    rows = np.moveaxis(image, line, -1).reshape(-1, 3)
    return SeparableFit(line, axes, constant_bands(rows, A.grid[line], A.periodic[line]), 0.0, 0.0)


def fit_separable(A: Operator) -> SeparableFit | None:
    """Return None for a 1D grid, or if the modes of some axis cannot be used."""
    if A.dim == 1:
        return None
    if fit := _in_closed_form(A):
        return fit
    planes = np.broadcast_to(host(A.coefficients[0]), (len(A.offsets), *A.grid))
    fitted = [_fit_axis(A, planes, a) for a in range(A.dim)]
    # Equal axes share the search for their modes.
    fitted = [next(other for other in fitted if other is axis or other.equals(axis)) for axis in fitted]
    line = _line_axis(A, fitted)
    axes = {a: axis for a, axis in enumerate(fitted) if a != line}
    if not all(axis.has_modes and np.isfinite(axis.misfit) for axis in axes.values()):
        return None

    inner = [_inner_positions(A, a) for a in axes]
    positions = [np.r_[places, 0, A.grid[a] - 1] for a, places in zip(axes, inner, strict=True)]
    lines, offsets = _lines(A, planes, line, positions), np.array(A.offsets) + A.radii
    widths = [2 * A.radii[a] + 1 for a in axes]
    rows = np.zeros((lines.shape[1], np.prod(widths), A.grid[line], 2 * A.radii[line] + 1), lines.dtype)
    rows[:, np.ravel_multi_index(tuple(offsets[:, list(axes)].T), widths), :, offsets[:, line]] = lines
    # (lines, offsets across, terms): the stencil of each term across the line.
    local = [np.stack([axis.mass, axis.stiffness], 2)[p] for axis, p in zip(axes.values(), positions, strict=True)]
    basis = functools.reduce(np.kron, local)
    inside = functools.reduce(np.kron, [np.arange(len(places) + 2) < len(places) for places in inner]).astype(bool)

    lengths = np.linalg.norm(basis[inside], axis=1, keepdims=True) + 1e-300
    inverses = np.linalg.pinv(basis[inside] / lengths) / lengths.mT
    flat = rows.reshape(*rows.shape[:2], -1)
    bands = median_bands((inverses @ flat[inside]).reshape(len(inverses), -1, *rows.shape[2:]))
    errors = np.abs(basis @ bands.reshape(len(bands), -1) - flat).reshape(rows.shape).sum((1, 3))
    errors = (errors / (np.abs(rows).sum((1, 3)) + 1e-300)).clip(max=1)
    return SeparableFit(line, axes, bands, float(errors.mean()), float((errors > 10 * SAME).mean()))
