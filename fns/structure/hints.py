"""What a user may know about A beyond its entries."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse
from torch import Tensor

from fns.errors import InputError, require
from fns.kernels.sparse import Matrix
from fns.operators.operator import AnyOperator
from fns.runtime.compiling import Array
from fns.structure.coordinates import components_at, positions_of_unknowns, rigid_body_modes
from fns.structure.entries import from_torch
from fns.structure.points import Points

_MOST_MODES = 32


def _copied(name: str, given: Any) -> Any:
    given = from_torch(given) if isinstance(given, Tensor) else given
    given = given if scipy.sparse.issparse(given) else np.asarray(given)
    if given.dtype.kind not in "biuf":
        raise InputError(f"{name} must be a matrix of real numbers, got values of type {given.dtype}")
    return given.astype(float)


@dataclass(frozen=True, eq=False)
class Hints:
    """The user's hints, each with one row per unknown. `coordinates` has that only after `for_operator`."""

    gradient: Matrix | None = None
    near_null_space: Array | None = None
    coordinates: Array | None = None

    @staticmethod
    def of(gradient: Any, near_null_space: Any, coordinates: Any = None) -> "Hints":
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
        if coordinates is not None:
            coordinates = _copied("coordinates", coordinates)
            is_table = isinstance(coordinates, np.ndarray) and coordinates.ndim == 2 and len(coordinates)
            wanted = "coordinates must be an array with one row per node and 1 to 3 columns"
            remedy = "transpose it if its rows are the axes"
            require(is_table and 0 < coordinates.shape[1] <= 3, f"{wanted}, got shape {coordinates.shape}; {remedy}")
            require(np.isfinite(coordinates).all(), "coordinates has a NaN or inf")
        return Hints(gradient, modes, coordinates)

    def for_operator(self, A: AnyOperator) -> "Hints":
        """Check the hints against A, and give the coordinates one row per unknown."""
        for name, hint in (("gradient", self.gradient), ("near_null_space", self.near_null_space)):
            if hint is not None and hint.shape[0] != A.unknowns:
                remedy = "give it one row per unknown, without those that were removed from A"
                raise InputError(f"{name} has {hint.shape[0]} rows, but A has {A.unknowns}; {remedy}")
        if self.coordinates is None:
            return self
        if self.gradient is None:
            return replace(self, coordinates=positions_of_unknowns(A, self.coordinates))
        nodes, columns = len(self.coordinates), self.gradient.shape[1]
        require(nodes == columns, f"coordinates has {nodes} rows, but gradient has {columns} columns, one per node")
        # The constant fields of edge elements are the gradients of the coordinates.
        fields = self.gradient @ self.coordinates if self.near_null_space is None else self.near_null_space
        return Hints(self.gradient, fields)

    def among(self, free: Array, is_fixed: Array | None = None) -> "Hints":
        """Restrict the hints to the unknowns `free`, of which those that are fixed take no part."""
        takes_part = np.ones(len(free)) if is_fixed is None else 1.0 * ~is_fixed
        gradient = None if self.gradient is None else Matrix(scipy.sparse.diags_array(takes_part) @ self.gradient[free])
        modes = None if self.near_null_space is None else self.near_null_space[free] * takes_part[:, None]
        return Hints(gradient, modes, None if self.coordinates is None else self.coordinates[free])

    def modes(self, points: Points | None) -> Array | None:
        """Return the near-null space: as given, or from the coordinates if there are several unknowns per node."""
        if self.near_null_space is not None or self.coordinates is None:
            return self.near_null_space
        component = components_at(self.coordinates, points)
        return rigid_body_modes(self.coordinates, component) if component.any() else None
