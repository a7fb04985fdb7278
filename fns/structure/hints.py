"""What a user may know about A beyond its entries."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse
from torch import Tensor

from fns.errors import InputError, require
from fns.kernels.sparse import Matrix
from fns.runtime.compiling import Array
from fns.structure.entries import from_torch

_MOST_MODES = 32


def _copied(name: str, given: Any) -> Any:
    given = from_torch(given) if isinstance(given, Tensor) else given
    given = given if scipy.sparse.issparse(given) else np.asarray(given)
    if given.dtype.kind not in "biuf":
        raise InputError(f"{name} must be a matrix of real numbers, got values of type {given.dtype}")
    return given.astype(float)


@dataclass(frozen=True, eq=False)
class Hints:
    """Each has one row per unknown."""

    gradient: Matrix | None = None
    near_null_space: Array | None = None

    @staticmethod
    def of(gradient: Any, near_null_space: Any) -> "Hints":
        if gradient is not None:
            gradient = _copied("gradient", gradient)
            require(gradient.ndim == 2, f"gradient must be a matrix of edges by nodes, got shape {gradient.shape}")
            gradient = Matrix(gradient)
            gradient.sum_duplicates()
            gradient.eliminate_zeros()
            require(gradient.nnz and np.isfinite(gradient.data).all(), "gradient is zero, or has a NaN or inf")
        if (modes := near_null_space) is not None:
            modes = _copied("near_null_space", modes)
            modes = modes.toarray() if scipy.sparse.issparse(modes) else modes[:, None] if modes.ndim == 1 else modes
            wanted = f"near_null_space must have one row per unknown and 1 to {_MOST_MODES} columns"
            require(modes.ndim == 2 and 0 < modes.shape[1] <= _MOST_MODES, f"{wanted}, got shape {modes.shape}")
            require(modes.any() and np.isfinite(modes).all(), "near_null_space is zero, or has a NaN or inf")
        return Hints(gradient, modes)

    def require_rows(self, unknowns: int) -> None:
        for name, hint in vars(self).items():
            if hint is not None and hint.shape[0] != unknowns:
                remedy = "give it one row per unknown, without those that were removed from A"
                raise InputError(f"{name} has {hint.shape[0]} rows, but A has {unknowns}; {remedy}")

    def among(self, free: Array, is_fixed: Array) -> "Hints":
        """For the unknowns `free`, of which those that are fixed take no part."""
        gradient = None
        if self.gradient is not None:
            gradient = Matrix(scipy.sparse.diags_array(1.0 * ~is_fixed) @ self.gradient[free])
        modes = None if self.near_null_space is None else self.near_null_space[free] * ~is_fixed[:, None]
        return Hints(gradient, modes)
