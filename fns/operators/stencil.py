"""The public way to give an operator without a matrix."""

import operator
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import scipy.sparse
import torch

from fns.errors import InputError, require, require_unmasked
from fns.kernels.autodiff import opaque
from fns.operators.operator import MAX_RADIUS, Operator


def checked_grid(grid: Any) -> tuple[int, ...]:
    try:
        sides = tuple(operator.index(n) for n in (grid if np.ndim(grid) else [grid]))
    except TypeError as error:
        raise TypeError(f"grid must be a tuple of whole numbers such as (64, 128), got {grid!r}") from error
    require(1 <= len(sides) <= 3 and min(sides) >= 1, f"grid must have one to three positive sides, got {sides}")
    return sides


class Stencil:
    """The operator `(A x)[i] = Σ entries[o][i] · x[i + o]` on a grid of one to three dimensions.

    Args:
        entries: maps each offset to a number, or to an array or tensor that broadcasts to the grid.
        grid: the number of unknowns per axis, in NumPy order.
        periodic: whether each axis wraps round (one value, or one per axis). Elsewhere x is zero outside the grid.
        field: the coefficient or speed that the entries were made from, for a corrector that reads it as `A.field`.

    Example:
        >>> import fns
        >>> fns.Stencil({-1: -1, 0: 2, 1: -1}, (2,)).tocsr().toarray().tolist()
        [[2.0, -1.0], [-1.0, 2.0]]
    """

    # Stencils that earlier releases pickled have none.
    field: Any = None

    @opaque
    def __init__(
        self,
        entries: Mapping[Any, Any],
        grid: Sequence[int],
        periodic: bool | Sequence[bool] = False,
        *,
        field: Any = None,
    ) -> None:
        self.grid, self.field = checked_grid(grid), field
        dim = len(self.grid)
        require(np.shape(periodic) in ((), (dim,)), f"periodic must be one value or {dim}, got {periodic!r}")
        self.periodic = tuple(bool(wraps) for wraps in np.broadcast_to(periodic, dim))
        if not isinstance(entries, Mapping):
            raise TypeError("entries must map offsets to coefficients, such as {(0, 0): 4, (0, 1): -1}")
        self.entries = {self._checked_offset(key): self._checked_value(key, value) for key, value in entries.items()}

    def _checked_offset(self, key: Any) -> tuple[int, ...]:
        steps = np.atleast_1d(key)
        fits = steps.shape == (len(self.grid),) and steps.dtype.kind in "iu" and np.abs(steps).max() <= MAX_RADIUS
        require(fits, f"offset {key!r} must be {len(self.grid)} whole number(s) between -{MAX_RADIUS} and {MAX_RADIUS}")
        return tuple(steps.tolist())

    def _checked_value(self, key: Any, value: Any) -> Any:
        if not isinstance(value, torch.Tensor):
            require_unmasked("coefficient", value)
            value = np.array(value)
            if value.dtype.kind not in "biufc":
                raise TypeError(f"the coefficient at offset {key!r} must be numeric, got {value.dtype}")
        try:
            np.broadcast_to(np.broadcast_to(0, tuple(value.shape)), self.grid)
        except ValueError as error:
            shape = tuple(value.shape)
            raise InputError(
                f"the coefficient at offset {key!r} has shape {shape}, and the grid is {self.grid}"
            ) from error
        return value

    def tocsr(self) -> scipy.sparse.csr_array:
        """Return the same operator as a SciPy matrix."""
        return stencil_operator(self).tocsr()

    def __repr__(self) -> str:
        return f"Stencil(offsets={list(self.entries)}, grid={self.grid}, periodic={self.periodic})"


def stencil_operator(stencil: Stencil) -> Operator:
    """Gradients flow from the operator's coefficients to the stencil's tensors."""
    A = Operator.from_entries(stencil.entries, stencil.grid, stencil.periodic)
    return A if stencil.field is None else A.with_field(stencil.field)
