"""The pieces of block methods. They are SciPy operators, so any composition has its adjoint."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import LinearOperator

from fns.kernels.sparse import Matrix, parts, product
from fns.preconditioners.inverse import Inverse
from fns.preconditioners.linear_system import LinearSystem
from fns.preconditioners.method import Method
from fns.preconditioners.multigrid.algebraic import AlgebraicCycle
from fns.preconditioners.work import Effort, amg_effort
from fns.runtime import pages
from fns.runtime.compiling import Array
from fns.runtime.concurrency import cached_property
from fns.runtime.threads import side_by_side

Unknowns = Array | slice
_GROUNDING = 1e-9  # the share of itself that `grounded` adds to the diagonal


class BlockMethod(Method):
    """A method that gives its blocks to other methods. Until they are set up, they are counted as AMG."""

    # The usual entries on all levels of all blocks, over those of A.
    block_entries: ClassVar[float]

    def effort(self, system: LinearSystem) -> Effort:
        return amg_effort(self.block_entries * system.entries)


def compact(unknowns: Array) -> Unknowns:
    """Sorted indices as a slice if they are evenly spaced, so that picking them copies nothing."""
    steps = np.diff(unknowns)
    is_even = len(steps) and (steps == steps[0]).all()
    return slice(int(unknowns[0]), int(unknowns[-1]) + 1, int(steps[0])) if is_even else unknowns


class _Piece(LinearOperator):
    def _matmat(self, columns: Array) -> Array:
        return np.stack([self.matvec(column) for column in columns.T], 1)

    def _rmatvec(self, r: Array) -> Array:
        return self._adjoint_piece.matvec(r)

    @cached_property
    def _adjoint_piece(self) -> LinearOperator:
        return self._adjoint()


class Times(_Piece):
    """The product with a sparse matrix, on all threads."""

    def __init__(self, matrix: Any) -> None:
        super().__init__(matrix.dtype, matrix.shape)
        self._matrix = matrix.tocsr()
        self._parts = parts(self._matrix)

    def _matvec(self, x: Array) -> Array:
        return product(self._parts, np.ascontiguousarray(x))

    def _adjoint(self) -> "Times":
        return Times(self._matrix.conj().T)


class Scaling(_Piece):
    def __init__(self, factors: Array) -> None:
        super().__init__(factors.dtype, (len(factors),) * 2)
        self._factors = factors

    def _matvec(self, x: Array) -> Array:
        return np.multiply(x, self._factors, out=pages.empty(len(x), np.promote_types(x.dtype, self.dtype)))

    def _adjoint(self) -> "Scaling":
        return Scaling(self._factors.conj())


class Applying(_Piece):
    """An `Inverse` as a SciPy operator, with the shape and type of `like`."""

    def __init__(self, inverse: Inverse, like: Any) -> None:
        super().__init__(like.dtype, like.shape)
        self._inverse = inverse

    def _matvec(self, r: Array) -> Array:
        if r.dtype.kind == "c" and self.dtype.kind != "c":
            return self._matvec(r.real) + 1j * self._matvec(r.imag)
        return self._inverse.apply(np.ascontiguousarray(r))

    def _adjoint(self) -> "Applying":
        return Applying(self._inverse.adjoint(), self)


def relaxation(A: Matrix) -> LinearOperator:
    """Return one sweep of Gauss–Seidel each way."""
    return Applying(AlgebraicCycle(A, None, hermitian=False, singular=False, linear=True), A)


def grounded(A: Matrix) -> Matrix:
    """Return a real matrix with a trifle added to its diagonal, for where its null space does not matter."""
    diagonal = A.diagonal()
    return A + scipy.sparse.diags_array(np.where(diagonal != 0, _GROUNDING * diagonal, 1))


class Successive(_Piece):
    """A multiplicative composition: each step corrects the residual that those before it have left."""

    def __init__(self, A: LinearOperator, *steps: LinearOperator) -> None:
        super().__init__(np.result_type(A.dtype, *(step.dtype for step in steps)), A.shape)
        self._A, self._steps = A, steps

    def _matvec(self, r: Array) -> Array:
        x = self._steps[0].matvec(r)
        for step in self._steps[1:]:
            left = self._A.matvec(x)
            x += step.matvec(np.subtract(r, left, out=left))
        return x

    def _adjoint(self) -> "Successive":
        return Successive(self._A.H, *(step.H for step in reversed(self._steps)))


class ByBlocks(_Piece):
    """One operator for each group of unknowns. With a `coupling`, the second group sees the first one's result.

    Without one, the groups may `overlap`: each then runs on a thread of its own.
    """

    def __init__(
        self,
        blocks: Sequence[tuple[Unknowns, LinearOperator]],
        coupling: LinearOperator | None = None,
        overlap: bool = False,
    ) -> None:
        size = sum(block.shape[0] for _, block in blocks)
        super().__init__(np.result_type(*(block.dtype for _, block in blocks)), (size, size))
        self._blocks, self._coupling, self._overlap = blocks, coupling, overlap

    def _matvec(self, r: Array) -> Array:
        x = pages.empty(len(r), np.promote_types(r.dtype, self.dtype))
        if self._coupling is not None:
            (first, first_block), (second, second_block) = self._blocks
            x[first] = before = first_block.matvec(r[first])
            x[second] = second_block.matvec(r[second] - self._coupling.matvec(before))
            return x

        def solve(k: int) -> None:
            unknowns, block = self._blocks[k]
            x[unknowns] = block.matvec(r[unknowns])

        side_by_side(solve, range(len(self._blocks)), self._blocks[0][1].shape[0] if self._overlap else 0)
        return x

    def _adjoint(self) -> "ByBlocks":
        blocks = [(unknowns, block.H) for unknowns, block in reversed(self._blocks)]
        return ByBlocks(blocks, None if self._coupling is None else self._coupling.H, self._overlap)


@dataclass
class Composed(Inverse):
    operator: LinearOperator
    description: str

    def apply(self, r: Array) -> Array:
        return self.operator.matvec(r)

    def adjoint(self) -> "Composed":
        return Composed(self.operator.H, self.description)
