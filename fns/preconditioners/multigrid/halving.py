"""Coarser grids for the low frequencies, made by halving one axis at a time."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from fns.errors import require
from fns.kernels.compiling import host, resized
from fns.operators.operator import Operator
from fns.preconditioners.inverse import Approximation
from fns.preconditioners.multigrid.kernels import galerkin, transfer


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
        """r ↦ P · coarse_solve(R r)."""
        return lambda r: self.prolong(coarse_solve(self.restrict(r)))


def can_coarsen(A: Operator) -> bool:
    return max(A.radii) <= 1 and not any(A.periodic) and not A.dtype.is_complex


def require_coarsenable(A: Operator) -> None:
    require(
        can_coarsen(A),
        "this model uses coarser grids, which need a real stencil of radius one and no periodic side; "
        'use model="auto" (in training, corrector.form=multiplier or waves)',
    )


def _weights_from_operator(A: Operator, axis: int) -> Tensor:
    return galerkin.flux_weights(A.coefficients[0], A.offsets, axis)


def _halve(A: Operator, axis: int, restriction: Tensor, prolongation: Tensor) -> Operator:
    planes, offsets = galerkin.coarse_stencil(A.coefficients[0], A.offsets, restriction, prolongation, axis)
    return Operator(offsets, planes.unsqueeze(0), tuple(planes.shape[1:]), A.periodic)


def coarsen_linearly(A: Operator) -> Coarsening:
    """Halve every axis once, with linear interpolation and full weighting."""
    A, steps = A.per_point(), []
    for axis, n in enumerate(A.grid):
        if n >= 3:
            weights = A.coefficients.new_full((2, *resized(A.grid, axis, (n + 1) // 2)), 0.5)
            A = _halve(A, axis, weights, weights)
            steps.append((axis, weights, weights))
    return Coarsening(A, steps)


def coarsen_by_operator(A: Operator, hermitian: bool, halvings: int = 1) -> Coarsening:
    """Make `halvings` halvings per axis on average, always along the axis with the strongest coupling left."""
    A, steps = A.per_point(), []
    sample = host(A.coefficients[0])[(slice(None), *A.interior(1024))].reshape(len(A.offsets), -1)
    stencil = (sample / np.maximum(np.abs(sample[A.centre]), 1e-30)).mean(1)
    strength = np.maximum(-stencil @ np.abs(A.offsets), 1e-12)
    for _ in range(halvings * A.dim):
        # The bias towards leading axes makes equal strengths take the order that is kindest to the cache.
        candidates = np.where(np.array(A.grid) >= 3, strength * 0.9 ** np.arange(A.dim), -1.0)
        axis = int(candidates.argmax())
        if candidates[axis] < 0:
            break
        strength[axis] /= 4
        prolongation = restriction = _weights_from_operator(A, axis)
        if not hermitian:
            # Residuals are gathered from upstream; interpolation takes both sides.
            restriction = _weights_from_operator(A.adjoint, axis)
            prolongation = (prolongation + restriction) / 2
        A = _halve(A, axis, restriction, prolongation)
        steps.append((axis, restriction, prolongation))
    return Coarsening(A if hermitian else _upwinded(A), steps)


def _upwinded(A: Operator) -> Operator:
    """Add the least diffusion that leaves no positive off-diagonal entry.

    Coarsening raises the cell Péclet number, and without this, relaxation diverges on the coarse grids.
    """
    adjoint = A.adjoint.coefficients
    added = torch.maximum(A.coefficients, adjoint).clamp_min_(0)
    added[:, A.centre] = 0
    added[:, A.centre] = -added.sum(1)
    return replace(A, coefficients=A.coefficients - added)


def dense_solve(A: Operator) -> Approximation:
    """The inverse of a small operator."""
    values, rows, columns = A.triplets()
    matrix = np.zeros((A.points, A.points))
    matrix[rows, columns] = values
    # The shift keeps the inverse bounded on a singular (all-Neumann) operator.
    matrix[np.diag_indices(A.points)] *= 1 + max(1e-11, 30 * torch.finfo(A.dtype).eps)
    transposed = torch.linalg.inv_ex(torch.from_numpy(matrix)).inverse.T.to(A.coefficients)
    return lambda r: (r.flatten(1) @ transposed).view_as(r)
