"""A few constraint rows, such as a Lagrange multiplier for the mean, around a system that the other methods solve."""

import copy
from collections.abc import Callable

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.sparse.linalg import LinearOperator

from fns.correctors.base import HostInverse
from fns.errors import InputError, Unsuitable
from fns.kernels.compiling import Array

# Gives a fixed approximate inverse of a matrix, and its description.
Preconditioning = Callable[[scipy.sparse.csr_array], tuple[LinearOperator, str]]


class Bordered(HostInverse):
    """Block elimination of [[K, B], [C, D]], where the last block row is `rows`, with an approximate inverse of K."""

    def __init__(self, A: scipy.sparse.csr_array, rows: Array, precondition: Preconditioning) -> None:
        self._rows, self._core = rows, np.delete(np.arange(A.shape[0]), rows)
        upper, lower = A[self._core], A[rows].toarray()
        try:
            self._inverse, description = precondition(upper[:, self._core])
        except InputError as error:
            raise Unsuitable(f"without its constraint rows, {error}") from error
        self._columns, self._border = upper[:, rows].toarray(), lower[:, self._core]
        self._responses = self._inverse @ self._columns
        self._schur = scipy.linalg.pinv(lower[:, rows] - self._border @ self._responses, check_finite=False)
        self.description = f"{len(rows)} constraint row(s) around {description}"

    def solve(self, r: Array) -> Array:
        x, free = np.empty_like(r), self._inverse @ r[self._core]
        x[self._rows] = self._schur @ (r[self._rows] - self._border @ free)
        x[self._core] = free - self._responses @ x[self._rows]
        return x

    def adjoint(self) -> "Bordered":
        other = copy.copy(self)
        other._inverse, other._schur = self._inverse.H, self._schur.conj().T
        other._columns, other._border = self._border.conj().T, self._columns.conj().T
        other._responses = other._inverse @ other._columns
        return other
