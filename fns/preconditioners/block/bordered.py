"""A few constraint rows, such as a Lagrange multiplier for the mean, around a system that the other methods solve."""

import copy

import numpy as np
import scipy.linalg
import scipy.sparse

from fns.errors import InputError, Unsuitable
from fns.kernels.sparse_products import submatrix
from fns.preconditioners.block.algebra import BlockMethod
from fns.preconditioners.inverse import Inverse
from fns.preconditioners.linear_system import LinearSystem
from fns.runtime.compiling import Array


class BlockElimination(Inverse):
    """Block elimination of [[K, B], [C, D]], where the last block row is `rows`, with an approximate inverse of K."""

    def __init__(self, system: LinearSystem, rows: Array) -> None:
        A = system.matrix
        self._rows, self._core = rows, np.delete(np.arange(A.shape[0]), rows)
        lower = A[rows].toarray()
        try:
            self._inverse = system.preconditioner_for(submatrix(A, self._core, self._core))
        except InputError as error:
            raise Unsuitable(f"without its constraint rows, {error}") from error
        self._columns, self._border = submatrix(A, self._core, rows).toarray(), lower.take(self._core, 1)
        self._responses = self._inverse @ self._columns
        self._schur = scipy.linalg.pinv(lower[:, rows] - self._border @ self._responses, check_finite=False)
        self.description = f"{len(rows)} constraint row(s) around {self._inverse.description}"

    def apply(self, r: Array) -> Array:
        x, free = np.empty_like(r), self._inverse @ r.take(self._core, mode="clip")
        x[self._rows] = self._schur @ (r[self._rows] - self._border @ free)
        x[self._core] = free - np.dot(self._responses, x[self._rows])
        return x

    def adjoint(self) -> "BlockElimination":
        other = copy.copy(self)
        other._inverse, other._schur = self._inverse.H, self._schur.conj().T
        other._columns, other._border = self._border.conj().T, self._columns.conj().T
        other._responses = other._inverse @ other._columns
        return other


class Bordered(BlockMethod):
    name = "bordered"
    needs_cpu = False
    block_entries = 2.5

    def unmet_need(self, system: LinearSystem) -> str | None:
        return "A has no constraint rows, or too many" if system.facts.constraints is None else None

    def setup(self, system: LinearSystem) -> BlockElimination:
        assert system.facts.constraints is not None
        return BlockElimination(system, system.facts.constraints)
