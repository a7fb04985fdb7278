"""The cycle over algebraic coarse spaces: Gauss–Seidel each way, and the K-cycle of Notay and Vassilevski (2008)."""

import copy
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from fns.correctors.banded import ReorderedBand
from fns.correctors.base import HostInverse
from fns.kernels import sparse_sweeps
from fns.kernels.compiling import Array
from fns.kernels.sparse import Matrix, from_parts, parts
from fns.kernels.sparse_sweeps import Triangle

# A second visit to a level is skipped if the first one leaves less than this share of the residual.
_ENOUGH = 0.25
# The fixed step that stands in for the two CG steps when the cycle must be linear.
_FIXED_STEP = 1.5
_LARGEST_DIRECT = 6000


class CoarseSpace(Protocol):
    """`mass` is the diagonal that `matrix` would have without cancellation."""

    name: str
    # How much work the coarsest level's direct solve may take, in units of the finest level's entries.
    direct_share: float
    matrix: Matrix
    mass: Array

    def restrict(self, r: Array) -> Array: ...

    def prolong(self, x: Array, e: Array) -> None: ...

    def coarser(self) -> "CoarseSpace": ...


@dataclass(frozen=True)
class _Level:
    lower: Triangle
    inverse: Array
    upper: Triangle
    below: CoarseSpace | None

    @property
    def entries(self) -> int:
        return len(self.lower[1][2]) + len(self.upper[1][2]) + 5 * len(self.inverse)

    def adjoint(self) -> "_Level":
        lower, upper = (
            (np.roll(near, step).conj(), parts(from_parts(*far).conj().T.tocsr()))
            for (near, far), step in ((self.upper, 1), (self.lower, -1))
        )
        return _Level(lower, self.inverse.conj(), upper, self.below)


def _level(A: Matrix, mass: Array, below: CoarseSpace | None) -> _Level:
    lower, diagonal, upper = sparse_sweeps.triangles(parts(A))
    # A floating region that has shrunk to one unknown has only rounding on its diagonal.
    return _Level(lower, 1 / np.where(np.abs(diagonal) > 2e-15 * mass, diagonal, mass), upper, below)


class AlgebraicCycle(HostInverse):
    """`first` is the coarse space of A, if any. With `linear`, steps have a fixed length, as a preconditioner needs."""

    def __init__(self, A: Matrix, first: CoarseSpace | None, hermitian: bool, singular: bool, linear: bool) -> None:
        self._hermitian, self._linear = hermitian, linear
        self._levels: list[_Level] = []
        self._coarsest: ReorderedBand | None = None
        space, mass, budget = first, np.abs(A.diagonal()), A.nnz
        while self._coarsest is None:
            if space is None or not 0 < (size := space.matrix.shape[0]) < 0.85 * A.shape[0]:
                self._levels.append(_level(A, mass, None))
                break
            self._levels.append(_level(A, mass, space))
            A, mass = space.matrix, space.mass
            # A band is about √(entries) wide, and the solve runs once for each visit to this level.
            work = size * (60 + A.nnz**0.5) * 2 ** (len(self._levels) - 1)
            if size <= 64 or (size <= _LARGEST_DIRECT and work <= space.direct_share * budget):
                sizes = np.maximum(np.abs(A.diagonal()), 1e-3 * mass)
                self._coarsest = ReorderedBand(A, sizes, 1e-9 if singular else 1e-13)
            else:
                space = space.coarser()
        levels = len(self._levels) + (self._coarsest is not None)
        self.description = f"{first.name} on {levels} levels, " if first else ""
        self.description += "Gauss–Seidel"

    def solve(self, r: Array) -> Array:
        return self._visit(0, r, False)[0]

    def accelerated(self, r: Array) -> Array:
        """Two steps on the finest level too, for when that is itself the coarse level of another cycle."""
        return self._twice(0, r)

    def _visit(self, depth: int, b: Array, with_product: bool) -> tuple[Array, Array]:
        level = self._levels[depth]
        x, r = sparse_sweeps.forward(level.lower, level.inverse, level.upper, b)
        if level.below is not None:
            coarse = level.below.restrict(r)
            if depth + 1 == len(self._levels):
                assert self._coarsest is not None
                e = self._coarsest.solve(coarse)
            elif self._levels[depth + 1].entries * 2.2 ** (depth + 1) < 1.2 * self._levels[0].entries:
                e = self._twice(depth + 1, coarse)
            else:
                e = self._visit(depth + 1, coarse, False)[0]
            level.below.prolong(x, e)
        return x, sparse_sweeps.backward(level.lower, level.inverse, level.upper, b, x, with_product)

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

    def adjoint(self) -> "AlgebraicCycle":
        other = copy.copy(self)
        other._levels = [level.adjoint() for level in self._levels]
        other._coarsest = self._coarsest and self._coarsest.adjoint()
        return other
