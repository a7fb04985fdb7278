"""The K-cycle of Notay and Vassilevski (2008): each coarse problem gets two Krylov steps, where that is cheap."""

import copy
from typing import Protocol, Self

import numpy as np

from fns.correctors.banded import ReorderedBand
from fns.correctors.base import HostInverse
from fns.kernels.compiling import Array

# A second visit to a level is skipped if the first one leaves less than this share of the residual.
_ENOUGH = 0.25
# The fixed step that stands in for the two CG steps when the cycle must be linear.
_FIXED_STEP = 1.5


class Level(Protocol):
    @property
    def work(self) -> int: ...

    def down(self, b: Array) -> tuple[Array, Array | None]:
        """x after smoothing from zero, and the residual on the next level, if there is one."""

    def up(self, b: Array, x: Array, e: Array | None, with_product: bool) -> Array:
        """Add the next level's e to x and smooth, in place. It returns A x if asked."""

    def adjoint(self) -> Self: ...


class KCycle(HostInverse):
    """With `linear`, steps have a fixed length, as a preconditioner needs."""

    def __init__(self, levels: list[Level], coarsest: ReorderedBand | None, hermitian: bool, linear: bool) -> None:
        self._levels, self._coarsest, self._hermitian, self._linear = levels, coarsest, hermitian, linear

    def solve(self, r: Array) -> Array:
        return self._visit(0, r, False)[0]

    def accelerated(self, r: Array) -> Array:
        """Two steps on the finest level too, for when that is itself the coarse level of another cycle."""
        return self._twice(0, r)

    def _visit(self, depth: int, b: Array, with_product: bool) -> tuple[Array, Array]:
        x, coarse = self._levels[depth].down(b)
        e = None if coarse is None else self._correction(depth + 1, coarse)
        return x, self._levels[depth].up(b, x, e, with_product)

    def _correction(self, depth: int, b: Array) -> Array:
        if depth == len(self._levels):
            assert self._coarsest is not None
            return self._coarsest.solve(b).astype(b.dtype, copy=False)
        if self._levels[depth].work * 2.2**depth < 1.2 * self._levels[0].work:
            return self._twice(depth, b)
        return self._visit(depth, b, False)[0]

    def _twice(self, depth: int, b: Array) -> Array:
        """Two steps of CG, or for an unsymmetric matrix of conjugate residuals."""
        first, image = self._visit(depth, b, True)
        if self._linear:
            step = _FIXED_STEP if self._hermitian else 1.0
            return step * (first + self._visit(depth, b - step * image, False)[0])
        test = first if self._hermitian else image
        if not abs(curvature := np.vdot(test, image)) > 0:
            return first
        step = np.vdot(test, b) / curvature
        r = b - step * image
        if np.vdot(r, r).real <= _ENOUGH**2 * np.vdot(b, b).real:
            return step * first
        second, second_image = self._visit(depth, r, True)
        second_test = second if self._hermitian else second_image
        overlap, whole = np.vdot(test, second_image) / curvature, np.vdot(second_test, second_image)
        left = whole - overlap * np.vdot(second_test, image)
        more = np.vdot(second_test, r) / left if abs(left) > 1e-10 * abs(whole) else 0.0
        return (step - more * overlap) * first + more * second

    def adjoint(self) -> Self:
        other = copy.copy(self)
        other._levels = [level.adjoint() for level in self._levels]
        other._coarsest = self._coarsest and self._coarsest.adjoint()
        return other
