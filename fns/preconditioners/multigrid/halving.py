"""Coarser grids for the low frequencies, made by halving one axis at a time."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from fns.errors import require
from fns.operators.batches import agreed
from fns.operators.operator import Operator
from fns.operators.upwinding import upwinded
from fns.preconditioners.inverse import Approximation
from fns.preconditioners.multigrid.kernels import transfer
from fns.preconditioners.multigrid.one_halving import coarse_operator, flux_weights
from fns.runtime.compiling import Array, host, resized, trailing


@dataclass(frozen=True)
class Coarsening:
    """The coarse operator R A P, and (axis, weights of R, weights of P) for each halving on the way to it."""

    operator: Operator
    halvings: list[tuple[int, Tensor, Tensor]]

    def restrict(self, r: Tensor) -> Tensor:
        for axis, weights, _ in self.halvings:
            r = transfer.restrict(r, weights, axis)
        return r

    def prolong(self, e: Tensor) -> Tensor:
        for axis, _, weights in reversed(self.halvings):
            e = transfer.prolong(e, weights, axis)
        return e

    def around(self, coarse_solve: Approximation) -> Approximation:
        """Return r ↦ P · coarse_solve(R r)."""
        return lambda r: self.prolong(coarse_solve(self.restrict(r)))


def can_coarsen(A: Operator) -> bool:
    return max(A.radii) <= 1 and not any(A.periodic) and not A.dtype.is_complex


def require_coarsenable(A: Operator) -> None:
    require(
        can_coarsen(A),
        "this model uses coarser grids, which need a real stencil of radius one and no periodic side; "
        'use model="auto" (in training, corrector.form=multiplier or waves)',
    )


def coarsen_linearly(A: Operator) -> Coarsening:
    """Halve every axis once, with linear interpolation and full weighting."""
    A, steps = A.per_point(), []
    for axis, n in enumerate(A.grid):
        if n >= 3:
            weights = A.coefficients.new_full((2, A.batch, *resized(A.grid, axis, (n + 1) // 2)), 0.5)
            A = coarse_operator(A, axis, weights, weights)
            steps.append((axis, weights, weights))
    return Coarsening(A, steps)


def _axis_strengths(A: Operator) -> Array:
    """Return (batch, axes): the mean coupling along each axis, as a share of the diagonal."""
    sample = A.coefficients[trailing(*A.interior(1024))].flatten(2)
    stencil = (sample / sample[:, A.centre, None].abs().clamp_min(1e-30)).mean(2)
    return np.maximum(host(-stencil @ stencil.new_tensor(A.offsets).abs()), 1e-12).astype(float)


def _axes_to_halve(strengths: Array, grid: tuple[int, ...], count: int, fixed_order: bool) -> tuple[int, ...]:
    """Always take the axis with the strongest coupling left."""
    # The bias towards leading axes makes equal strengths take the order that is kindest to the cache.
    strengths, lengths, axes = strengths * 0.9 ** np.arange(len(grid)), np.array(grid), list[int]()
    while len(axes) < count and lengths.max() >= 3:
        axes.append(axis := int(np.where(lengths >= 3, strengths, -1).argmax()))
        strengths[axis] /= 4
        lengths[axis] //= 2
    if fixed_order:
        return tuple(axis for turn in range(count) for axis in range(len(grid)) if axes.count(axis) > turn)
    return tuple(axes)


def coarsen_by_operator(A: Operator, hermitian: bool, halvings: int = 1, fixed_order: bool = False) -> Coarsening:
    """Make `halvings` halvings per axis on average, more of them along the axes with stronger couplings.

    With `fixed_order`, the same halvings come in a fixed order. That keeps a batch of nearly isotropic systems
    together.
    """
    A, steps = A.per_point(), []
    for axis in agreed(
        [_axes_to_halve(member, A.grid, halvings * A.dim, fixed_order) for member in _axis_strengths(A)]
    ):
        prolongation = restriction = flux_weights(A, axis)
        if not hermitian:
            # Residuals are gathered from upstream; interpolation takes both sides.
            restriction = flux_weights(A.adjoint, axis)
            prolongation = (prolongation + restriction) / 2
        A = coarse_operator(A, axis, restriction, prolongation)
        steps.append((axis, restriction, prolongation))
    # Coarsening raises the cell Péclet number, and without upwinding, relaxation diverges on the coarse grids.
    return Coarsening(A if hermitian else upwinded(A), steps)


def dense_solve(A: Operator) -> Approximation:
    """Return the inverse of a batch of small operators."""
    rows, columns, values = A.edges
    entries = values.new_zeros(A.batch * A.unknowns**2).index_add(0, rows * A.unknowns + columns % A.unknowns, values)
    matrices = entries.view(A.batch, A.unknowns, A.unknowns).double()
    # The shift keeps the inverse bounded on a singular (all-Neumann) operator.
    matrices.diagonal(dim1=1, dim2=2).mul_(1 + max(1e-11, 30 * torch.finfo(A.dtype).eps))
    transposed = torch.linalg.inv_ex(matrices).inverse.mT.to(A.dtype)
    return lambda r: (r.reshape(len(r), 1, -1) @ transposed).view_as(r)
