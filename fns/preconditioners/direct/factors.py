"""Sparse factors for a part of a preconditioner. The outer iteration corrects what little pivoting loses."""

import copy
import math
from typing import Any, Self

import numpy as np
import scipy.sparse.linalg

from fns.errors import Unsuitable
from fns.kernels.sparse import Matrix
from fns.preconditioners.direct import pardiso
from fns.preconditioners.direct.pardiso import FEWEST_FOR_PARDISO, Pardiso, Structure
from fns.preconditioners.direct.scaling import scaled_upper_triangle
from fns.preconditioners.inverse import Inverse
from fns.preconditioners.work import Effort, Work
from fns.runtime import pages
from fns.runtime.compiling import Array


def planar_effort(unknowns: float) -> Effort:
    """Count the LU of a square nine-point grid under nested dissection (George, 1973)."""
    entries = 7.75 * unknowns * math.log2(max(unknowns, 4) / 2) / 2
    return Effort(Work(filled=entries, serial_flops=20 * unknowns**1.5), Work(streamed=entries))


def rough_factors(matrix: scipy.sparse.csc_array, ordering: str) -> Any:
    # Narrow panels suit the short fronts of a 2D grid.
    settings = {"diag_pivot_thresh": 1e-3, "relax": 4, "panel_size": 2, "options": {"SymmetricMode": True}}
    try:
        return scipy.sparse.linalg.splu(matrix, ordering, **settings)
    except RuntimeError as error:
        raise Unsuitable("a part of it is singular") from error


def largest_factored() -> int:
    """Return the most unknowns of a 3D mesh whose factors are cheap beside the finer levels above it."""
    return 30_000 if pardiso.is_installed() else 8000


def takes_pardiso(unknowns: int) -> bool:
    return unknowns >= FEWEST_FOR_PARDISO and pardiso.is_installed() and pardiso.library() is not None


def symmetric_factors(matrix: Matrix) -> Any:
    """Factor a sorted matrix that equals its transpose, by the best solver that is installed."""
    if not takes_pardiso(matrix.shape[0]):
        return rough_factors(matrix.T, "MMD_AT_PLUS_A")
    ones = np.ones(matrix.shape[0])
    upper = scaled_upper_triangle(matrix, ones, ones)
    return Pardiso(upper, Structure.SYMMETRIC, minimum_degree=True, matching=False, rough=True).factored()


class Factored(Inverse):
    """The inverse from `factors` of the rows and columns `order`, in that order. Any other unknowns stay zero."""

    def __init__(self, factors: Any, order: Array | slice) -> None:
        self._factors, self._order, self._adjoint = factors, order, False

    def apply(self, r: Array) -> Array:
        x = pages.zeros(len(r), r.dtype)
        x[self._order] = self._factors.solve(r[self._order], "H" if self._adjoint else "N")
        return x

    def adjoint(self) -> Self:
        other = copy.copy(self)
        other._adjoint = not self._adjoint
        return other
