"""Supernodal Cholesky factors by CHOLMOD (Chen, Davis, Hager and Rajamanickam, 2008), from the `cholmod` extra.

It has wheels for ARM, where PARDISO has none.
"""

import functools
import importlib
import importlib.util

import numpy as np

from fns.errors import Unsuitable
from fns.kernels.sparse import Matrix
from fns.runtime.compiling import Array
from fns.runtime.concurrency import delaying_forks


@functools.cache
def is_installed() -> bool:
    return importlib.util.find_spec("cvxopt") is not None


class Cholmod:
    """The factors of the Hermitian matrix with this `upper` triangle. CHOLMOD takes `order`, or its own if better."""

    name = "CHOLMOD"
    description = "sparse Cholesky factors"
    perturbed = False

    def __init__(self, upper: Matrix, order: Array | None) -> None:
        try:
            cvxopt = delaying_forks(lambda: importlib.import_module("cvxopt"))
            self._library = delaying_forks(lambda: importlib.import_module("cvxopt.cholmod"))
        except ImportError as error:
            raise Unsuitable("CHOLMOD could not be loaded") from error
        self._dense, self._dtype = cvxopt.matrix, upper.dtype
        # CVXOPT fills its columns in linear time only if their entries come in order.
        entries = upper.tocsc().tocoo()
        rows, columns = (self._dense(indices.astype(np.int64)) for indices in entries.coords)
        A = cvxopt.spmatrix(self._dense(entries.data), rows, columns, upper.shape)
        given = {} if order is None else {"p": self._dense(order.astype(np.int64))}
        try:
            self._factors = self._library.symbolic(A, uplo="U", **given)
            self._library.numeric(A, self._factors)
        except (ArithmeticError, MemoryError) as error:
            raise Unsuitable("A is not positive definite, or CHOLMOD ran out of memory") from error

    def solve(self, b: Array, trans: str = "N") -> Array:
        """Solve as SuperLU's factors do, for a vector or the columns of b. A is its own adjoint."""
        x = self._dense(np.asfortranarray(b, self._dtype))
        self._library.solve(self._factors, x)
        return np.array(x).reshape(b.shape)
