"""What kind of operator this is. These choose the transform, the model and the Krylov method."""

from functools import cached_property
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from fns.kernels.compiling import trailing
from fns.kernels.stencil import overlaps
from fns.operators.operator import Operator, opposite
from fns.operators.symbol import interior

# Assembly leaves differences of a few units in the last place between entries that are equal on paper.
_ROUNDING = 1e-11
_uniform: WeakKeyDictionary[Operator, bool] = WeakKeyDictionary()


def _agree(a: Tensor, b: Tensor, scale: Tensor, tolerance: float = _ROUNDING) -> bool:
    tolerance = max(tolerance, 8 * torch.finfo(a.dtype).eps)
    return torch.equal(a, b) or bool(((a - b).abs() <= tolerance * scale.abs()).all())


def is_hermitian(A: Operator, tolerance: float = _ROUNDING) -> bool:
    planes = dict(zip(A.offsets, A.coefficients.unbind(1), strict=True))
    for offset, plane in planes.items():
        if offset > opposite(offset) and opposite(offset) in planes:
            continue
        mirror = planes[opposite(offset)].conj() if opposite(offset) in planes else torch.zeros_like(plane)
        pairs = [((...,), (...,))] if A.is_constant else overlaps(offset, A.grid, A.periodic)
        if not all(_agree(plane[rows], mirror[columns], A.diagonal[rows], tolerance) for rows, columns in pairs):
            return False
    return True


def is_uniform(A: Operator) -> bool:
    """Whether the stencil is the same at all interior points; the sides may differ."""
    if A not in _uniform:  # a yes takes a pass over all coefficients, and set-up asks several times
        _uniform[A] = _is_uniform(A)
    return _uniform[A]


def _is_uniform(A: Operator) -> bool:
    if A.is_constant:
        return True
    for samples in (256, None):
        values = A.coefficients[trailing(*interior(A, samples))]
        first = values[trailing(*(slice(1),) * A.dim)]
        for plane, value in zip(values.unbind(1), first.unbind(1), strict=True):
            if not _agree(plane, value.expand_as(plane), first.abs().amax()):
                return False
    return True


class Properties:
    """Facts about one operator with a positive diagonal, each computed when first asked for."""

    def __init__(self, A: Operator) -> None:
        self.A = A

    @cached_property
    def hermitian(self) -> bool:
        return is_hermitian(self.A)

    @cached_property
    def uniform(self) -> bool:
        return is_uniform(self.A)

    @cached_property
    def rows(self) -> Tensor:
        """A sample of interior rows, (offsets, samples)."""
        A = self.A
        return (A.coefficients if A.is_constant else A.coefficients[trailing(*interior(A, 4096))])[0].flatten(1)

    @cached_property
    def _relative_sums(self) -> Tensor:
        return self.rows.sum(0) / self.rows.abs().sum(0)

    @cached_property
    def oscillatory(self) -> bool:
        """Whether most row sums are negative enough, as in the Helmholtz equation, to make A indefinite."""
        lowest_mode = 0.25 / max(self.A.grid) ** 2
        return self.A.points > 1 and float(self._relative_sums.real.quantile(0.8)) < -lowest_mode

    @cached_property
    def absorbing_sides(self) -> bool:
        """Whether waves are damped near the sides of every axis, so that none comes round a periodic box."""
        A = self.A
        if not A.dtype.is_complex or A.is_constant or min(A.grid) < 12:
            return False
        for axis in range(A.dim):
            sums = (
                A.coefficients[0]
                .index_select(axis + 1, A.coefficients.new_tensor([2, A.grid[axis] - 3], dtype=torch.long))
                .sum(0)
            )
            if (sums.imag.abs() > 0.1 * sums.real.abs()).double().mean() < 0.4:
                return False
        return True

    @cached_property
    def positive_diagonal(self) -> bool:
        return bool(self.A.diagonal.real.amin() > 0)

    @cached_property
    def nonzero_diagonal(self) -> bool:
        return self.positive_diagonal or bool(self.A.diagonal.abs().amin() > 0)

    def is_mild(self, contrast: float) -> bool:
        """Whether the operator is a small change of a constant five- or seven-point one."""
        return (
            self.contrast < contrast
            and self.largest_jump < contrast
            and self.shape_spread < 0.1
            and len(self.A.offsets) <= 2 * self.A.dim + 1
        )

    @cached_property
    def elliptic(self) -> bool:
        """Whether relaxation can be expected to smooth: diffusion, or convection with enough upwinding."""
        if self.oscillatory or not self.positive_diagonal:
            return False
        return self.hermitian or bool((self.rows.abs().sum(0) <= 3.5 * self.rows[self.A.centre].real).all())

    @cached_property
    def contrast(self) -> float:
        low, high = torch.aminmax(self.rows[self.A.centre].abs())
        return float(high / low)

    @cached_property
    def largest_jump(self) -> float:
        """The largest ratio of the diagonal between neighbours, on a sample of grid lines."""
        jump = 1.0
        for axis in range(self.A.dim):
            lines = tuple(slice(None, None, 1 if a == axis else max(n // 32, 1)) for a, n in enumerate(self.A.grid))
            logs = self.A.diagonal[0][lines].abs().log()
            if logs.shape[axis] > 1:
                jump = max(jump, float(logs.diff(dim=axis).abs().max().exp()))
        return jump

    @cached_property
    def shape_spread(self) -> float:
        """How much the stencil changes from point to point, apart from its scale."""
        shapes = self.rows / self.rows.abs().sum(0)
        return float((shapes - shapes.mean(1, keepdim=True)).abs().sum(0).median())

    @cached_property
    def annihilates_constants(self) -> bool:
        A = self.A
        if float(self._relative_sums.abs().max()) > 1e-13 or (A.is_constant and not any(A.periodic)):
            return False
        corner = A.per_point().coefficients[0][trailing(*(0,) * A.dim)]
        if abs(corner.sum()) > 1e-13 * corner.abs().sum():
            return False
        return bool((A.row_sums.abs() <= 1e-13 * A.coupling).all())
