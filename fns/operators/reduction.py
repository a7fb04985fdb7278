"""Taking out the rows that only fix a value: boundary or inactive cells kept in the matrix as identity rows."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from fns.kernels.compiling import trailing
from fns.kernels.stencil import overlaps
from fns.operators.operator import Operator
from fns.operators.row_scaling import symmetrising_scale

# A diagonal this much larger than the rest of its row is a penalty that fixes the value.
_PENALTY = 1e10


def _sign_of_diagonal(diagonal: Tensor) -> float:
    sample = diagonal.flatten()[:: diagonal.numel() // 1024 | 1]
    return -1.0 if sample.real.median() < 0 else 1.0


def _may_have_fixed_rows(A: Operator) -> bool:
    """A test on extremes alone, which spares most operators the one row by row."""
    low, high = torch.aminmax(torch.view_as_real(A.diagonal) if A.dtype.is_complex else A.diagonal)
    return bool(A.coupling.amin() * _PENALTY < 2 * max(-low, high))


class Reduction:
    """`inner` is what the model sees: A without its fixed rows, with rows scaled for symmetry and a positive diagonal.

    Whole planes of fixed rows are cut off, which gives back a constant stencil where they were its boundary. Other
    fixed points stay in the grid, coupled to nothing.
    """

    def __init__(self, A: Operator) -> None:
        self.A = self.inner = A
        self.fixed: Tensor | None = None
        self.box: tuple[slice, ...] = (slice(None),) * A.dim
        if not A.is_constant and _may_have_fixed_rows(A):
            fixed = A.coupling * _PENALTY < A.diagonal.abs()
            if fixed.any() and not fixed.all():
                self.fixed = fixed
                self.inner = self._without(fixed)
        self.row_scale = symmetrising_scale(self.inner)
        if self.row_scale is not None:
            self.inner = replace(self.inner, coefficients=self.inner.coefficients * self.row_scale.unsqueeze(1))
        self.sign = _sign_of_diagonal(self.inner.diagonal)
        if self.sign < 0:
            self.inner = self.inner.scaled(-1.0)

    @property
    def keeps_symmetry(self) -> bool:
        """Whether `inner` is A up to sign, so that what holds for one holds for the other."""
        return self.fixed is None and self.row_scale is None

    def _without(self, fixed: Tensor) -> Operator:
        A, free = self.A, ~fixed[0]
        planes = A.coefficients[0] * free
        for plane, offset in zip(planes, A.offsets, strict=True):
            for rows, columns in overlaps(offset, A.grid, A.periodic):
                plane[rows] *= free[columns]
        # A typical row's size keeps the fixed points from distorting the windows.
        diagonal = A.diagonal[0][free]
        planes[A.centre][~free] = (diagonal.abs().median() * _sign_of_diagonal(diagonal)).to(A.dtype)
        used = [free.movedim(axis, 0).reshape(n, -1).any(1).nonzero() for axis, n in enumerate(A.grid)]
        self.box = tuple(slice(int(indices[0]), int(indices[-1]) + 1) for indices in used)
        planes = planes[trailing(*self.box)].contiguous()
        grid = tuple(planes.shape[1:])
        periodic = tuple(wraps and n == m for wraps, n, m in zip(A.periodic, A.grid, grid, strict=True))
        inner = replace(A, coefficients=planes.unsqueeze(0), grid=grid, periodic=periodic)
        middle = inner.coefficients[trailing(*(slice(n // 2, n // 2 + 1) for n in grid))]
        constant = replace(inner, coefficients=middle.clone())
        return constant if torch.equal(constant.per_point().coefficients, inner.coefficients) else inner

    def around(self, inner_solve: Callable[[Tensor], Tensor]) -> Callable[[Tensor], Tensor]:
        """An approximate inverse of A from one of `inner`."""
        A, fixed, box = self.A, self.fixed, (slice(None), *self.box)

        def solve(r: Tensor) -> Tensor:
            e = inner_solve(r if self.row_scale is None else (r * self.row_scale).to(r.dtype))
            return e if self.sign > 0 else e.neg_()

        if fixed is None:
            return solve
        inverse, free = torch.where(fixed, A.diagonal.reciprocal(), 0), ~fixed[box]

        def apply(r: Tensor) -> Tensor:
            e = r * inverse
            rest = A.residual(e, r.to(e.dtype))[box] * free
            e[box] += solve(rest.to(r.dtype)) * free
            return e.to(r.dtype)

        return apply
