"""One cycle of flexible GMRES (Saad, 1993)."""

import math

import numpy as np
import scipy.linalg
import torch
from torch import Tensor

from fns.kernels.vectors import dot, multiply, norm, project, scaled, subtract_combination, update
from fns.operators.operator import AnyOperator
from fns.preconditioners.inverse import Approximation
from fns.runtime.compiling import Array, empty_beside
from fns.solver.krylov.monitor import Monitor

# The restart length is what fits in this much memory. On the CPU only the part that is used gets touched.
_BASIS_BYTES = 1e9
_SHORTEST = 10  # limits of that length
_LONGEST = 2500
# Most solves end within this many steps, and so small a basis comes from memory that is in use already.
_FIRST_ROOM = 16
# Weights within this ratio are not worth two more passes per iteration; the true residual decides in the end.
_EVEN = 8.0


def _orthogonalise(w: Tensor, basis: Tensor) -> Array:
    """Make w orthogonal to the rows of `basis`; return its coordinates, then the length of what is left."""
    # With a good preconditioner w is mostly the newest vector. Taking that out first avoids the cancellation that
    # would make classical Gram–Schmidt need its second pass every time.
    newest = dot(basis[-1], w)
    update(w, basis[-1], -newest)
    column = np.zeros(len(basis) + 1, complex if w.is_complex() else float)
    column[-2] = newest
    length = norm(w)
    for _ in range(2):
        coordinates = project(basis, w)
        subtract_combination(w, basis, coordinates)
        column[:-1] += coordinates
        before, length = length, norm(w)
        if length > 0.2 * before:
            break
    column[-1] = length
    return column


def fgmres_cycle(
    A: AnyOperator,
    M: Approximation,
    work: torch.dtype,
    r: Tensor,
    weights: Tensor | None,
    unit: float,
    monitor: Monitor,
) -> Tensor:
    """Return an approximation of A⁻¹ r that minimises ‖weights ⊙ residual‖/unit.

    The basis is kept in the precision `work`.
    """
    if not (size := norm(r)) > 0:
        return torch.zeros_like(r)
    if weights is not None and (extremes := torch.aminmax(weights)).max < _EVEN * extremes.min:
        weights, unit = None, unit * size / norm(r, weights)
    inverse = None if weights is None else weights.reciprocal().to(work.to_real())
    r, size = (r, size) if weights is None else (r * weights, norm(r, weights))
    x, eps = scaled(r, 0.0, r.dtype), torch.finfo(work).eps
    restart = int(np.clip(_BASIS_BYTES / (2 * A.unknowns * work.itemsize), _SHORTEST, _LONGEST))
    restart = min(restart, A.unknowns, monitor.maxiter - monitor.iterations)
    basis = empty_beside(r.new_empty(0, dtype=work), min(restart, _FIRST_ROOM), A.unknowns)
    directions: list[Tensor] = []
    columns: list[list[complex]] = []
    rotations: list[tuple[complex, float]] = []
    right: list[complex] = [size]
    w, length = r.flatten(), size
    for j in range(restart):
        if j == len(basis):
            basis, full = empty_beside(basis, restart, A.unknowns), basis
            basis[:j] = full
            del full
        scaled(w, 1 / length, work, out=basis[j])
        z = M(basis[j].view_as(r) if inverse is None else multiply(basis[j].view_as(r), inverse))
        w = A.apply(z) if weights is None else multiply(A.apply(z), weights, overwrite=True)
        w = (w if w.dtype == work else scaled(w, 1.0, work)).flatten()
        column = _orthogonalise(w, basis[: j + 1]).tolist()
        length, whole = column[-1].real, float(np.linalg.norm(column))
        for i, (cos, sin) in enumerate(rotations):
            column[i : i + 2] = cos.conjugate() * column[i] + sin * column[i + 1], cos * column[i + 1] - sin * column[i]
        pivot = math.hypot(abs(column[j]), length)
        # A z that A maps to nothing, or to nothing new, would enter x with an enormous weight.
        if not pivot > 50 * eps * max(whole, 1.0 if j == 0 else 0.0):
            monitor.record(abs(right[j]) / unit)
            break
        cos, sin = column[j] / pivot, length / pivot
        rotations.append((cos, sin))
        columns.append([*column[:j], pivot])
        directions.append(z)
        right[j:] = cos.conjugate() * right[j], -sin * right[j]
        if not monitor.record(abs(right[-1]) / unit) or abs(right[-1]) < 2 * eps * size:
            break

    triangle = np.zeros((len(columns),) * 2, complex if r.is_complex() else float)
    for j, entries in enumerate(columns):
        triangle[: j + 1, j] = entries
    if columns:
        shares = scipy.linalg.solve_triangular(triangle, np.array(right[: len(columns)]), check_finite=False)
        for z, share in zip(directions, shares.tolist(), strict=True):
            update(x, z, share)
    return x
