"""The cycle over algebraic coarse spaces: Gauss–Seidel each way, inside a K-cycle."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from fns.kernels.compiling import Array
from fns.kernels.sparse import Matrix, from_parts, parts
from fns.preconditioners.direct.banded import ReorderedBand
from fns.preconditioners.multigrid.cycle import KCycle
from fns.preconditioners.multigrid.kernels import sparse_sweeps
from fns.preconditioners.multigrid.kernels.sparse_sweeps import Triangle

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
    def work(self) -> int:
        return len(self.lower[1][2]) + len(self.upper[1][2]) + 5 * len(self.inverse)

    def down(self, b: Array) -> tuple[Array, Array | None]:
        x, r = sparse_sweeps.forward(self.lower, self.inverse, self.upper, b)
        return x, None if self.below is None else self.below.restrict(r)

    def up(self, b: Array, x: Array, e: Array | None, with_product: bool) -> tuple[Array, Array]:
        if self.below is not None and e is not None:
            self.below.prolong(x, e)
        return x, sparse_sweeps.backward(self.lower, self.inverse, self.upper, b, x, with_product)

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


class AlgebraicCycle(KCycle):
    """`first` is the coarse space of A, if any."""

    def __init__(self, A: Matrix, first: CoarseSpace | None, hermitian: bool, singular: bool, linear: bool) -> None:
        levels: list[_Level] = []
        space, mass, budget, coarsest = first, np.abs(A.diagonal()), A.nnz, None
        while coarsest is None:
            if space is None or not 0 < (size := space.matrix.shape[0]) < 0.85 * A.shape[0]:
                levels.append(_level(A, mass, None))
                break
            levels.append(_level(A, mass, space))
            A, mass = space.matrix, space.mass
            # A band is about √(entries) wide, and the solve runs once for each visit to this level.
            work = size * (60 + A.nnz**0.5) * 2 ** (len(levels) - 1)
            if size <= 64 or (size <= _LARGEST_DIRECT and work <= space.direct_share * budget):
                coarsest = ReorderedBand(A, np.maximum(np.abs(A.diagonal()), 1e-3 * mass), 1e-9 if singular else 1e-13)
            else:
                space = space.coarser()
        super().__init__(levels, coarsest, hermitian, linear, A.dtype)
        self.description = f"{first.name} on {len(levels) + (coarsest is not None)} levels, " if first else ""
        self.description += "Gauss–Seidel"
