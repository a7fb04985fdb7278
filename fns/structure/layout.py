"""Whether a matrix is a stencil on a grid, and the operator that holds it either way."""

import math
from typing import Any

import numpy as np
import torch

from fns.errors import InputError, require
from fns.kernels import csr
from fns.operators.graph import GraphOperator
from fns.operators.operator import MOST_FIELDS, AnyOperator, Operator
from fns.operators.stencil import Stencil, checked_grid, stencil_operator
from fns.runtime.compiling import SMALL, Array, host
from fns.structure.entries import as_csr, checked_copy, empty_row
from fns.structure.grid_search import MAX_OFFSETS, Grid, may_be_stencil, operator_from_diagonals, plain_layouts

# Wrapping splits one offset over several diagonals.
_MAX_DIAGONALS = 2 * MAX_OFFSETS
_SAMPLED_ROWS = 2000


class NoGrid(InputError):
    """A grid is needed, and A lies on none."""


def _constant_stencil(
    indptr: Array, indices: Array, data: Array, steps: list[int], grid: tuple[int, ...] | None
) -> Operator | None:
    """Return the operator if all rows repeat the middle one.

    Checking that is several times quicker than copying them.
    """
    for option, offsets in plain_layouts(len(indptr) - 1, steps, grid):
        middle = np.ravel_multi_index([n // 2 for n in option], option)
        values = data[indptr[middle] : indptr[middle + 1]].copy()
        # A look at one other row spares most systems the compiling of the kernel.
        other = np.ravel_multi_index([n // 3 for n in option], option)
        repeats = np.array_equal(values, data[indptr[other] : indptr[other + 1]])
        usable = repeats and len(values) == len(offsets) and np.isfinite(values).all() and values.all()
        if usable and csr.repeats_stencil(indptr, indices, data, option, offsets, values):
            dim = len(option)
            return Operator(offsets, torch.from_numpy(values).view(1, -1, *(1,) * dim), option, (False,) * dim)
    return None


def _on_a_grid(indptr: Array, indices: Array, data: Array, grid: Grid | None, thrifty: bool) -> Operator | None:
    """Return None if there is no grid, or the entries are faulty.

    `thrifty` gives up on diagonals that are mostly empty.
    """
    size = len(indptr) - 1
    room = max(8 * len(data), 10**6) if thrifty else max(50 * len(data), 10**7)
    # A sample of rows nearly always shows every diagonal; the copy notices if it did not.
    for stride in (size // _SAMPLED_ROWS | 1, 1):
        steps = csr.diagonals_in_use(indptr, indices, data, stride)
        if len(steps) > _MAX_DIAGONALS or len(steps) * size > room:
            return None
        if size > SMALL and (constant := _constant_stencil(indptr, indices, data, steps.tolist(), grid)):
            return constant
        if thrifty and size > SMALL and not may_be_stencil(size, steps.tolist()):
            return None
        diagonals, status = csr.to_diagonals(indptr, indices, data, steps)
        if status != csr.UNKNOWN_DIAGONAL:
            break
    return operator_from_diagonals(diagonals, steps.tolist(), grid) if status == csr.FINE else None


def _is_compact(A: Operator) -> bool:
    """Return whether each far neighbour is used nearly everywhere inside the grid, or nowhere but at its sides.

    Lines of different lengths, or several unknowns per point, can pass for a grid with a wide and patchy stencil.
    """
    long_axes = np.array(A.grid) > MOST_FIELDS
    far = np.flatnonzero((np.abs(A.offsets) * long_axes).max(1) > 1)
    if A.is_constant or not len(far):
        return True
    inside = host(A.coefficients[0])[(slice(None), *A.interior())]
    # At random, because any stride could fall in step with the very pattern that is looked for.
    used = inside[(slice(None), *np.random.default_rng(0).integers(inside.shape[1:], size=(2048, A.dim)).T)] != 0
    coupled = used[:, used.sum(0) > 1]
    shares = coupled[far].sum(1) / max(coupled.shape[1], 1)
    at_the_sides = all(
        n > 2 * radius + 1 for n, radius in zip(A.grid, A.radii, strict=True) if radius > 1 and n > MOST_FIELDS
    )
    return bool(((shares > 0.75) | ((shares < 0.01 + 2 / np.array(A.grid)[long_axes].min()) & at_the_sides)).all())


def checked_stencil(operator: Operator, grid: Any) -> Operator:
    grid = None if grid is None else checked_grid(grid)
    require(grid in (None, operator.grid), f"grid={grid} contradicts the stencil's own {operator.grid}; leave it out")
    require(operator.coefficients.isfinite().all(), "the stencil has a NaN or inf coefficient")
    used = operator.coefficients.ne(0).any(1).flatten()
    if not used.all():
        raise empty_row(int(used.int().argmin()))
    return operator


def read_operator(
    A: Any, grid: Any = None, needs_grid: bool = False, device: torch.device | None = None
) -> AnyOperator:
    """Return A in double precision, sharing no memory with the caller's arrays.

    With `needs_grid`, or a given grid, any grid that holds the entries will do, and having none is an error.
    """
    if isinstance(A, Stencil):
        return checked_stencil(stencil_operator(A), grid)
    grid = None if grid is None else checked_grid(grid)
    device = A.device if isinstance(A, torch.Tensor) else device
    entries = as_csr(A)
    size, needs_grid = len(entries[0]) - 1, needs_grid or grid is not None
    if grid is not None:
        require(math.prod(grid) == size, f"grid={grid} has {math.prod(grid)} points, but A has {size} rows")
    operator = _on_a_grid(*entries, grid, thrifty=not needs_grid)
    if operator is not None and (needs_grid or _is_compact(operator)):
        return operator if device is None else operator.to(device)
    sparse = checked_copy(*entries)
    if needs_grid:
        remedy = "Leave grid out" if grid else 'This model needs one; model="auto" does not'
        raise NoGrid(f"A does not come from a structured grid in row-major order. {remedy}")
    return sparse


def as_operator(A: Any, grid: Any = None) -> Operator:
    """Return A as a stencil on a grid."""
    operator = read_operator(A, grid, needs_grid=True)
    assert isinstance(operator, Operator)
    return operator


def on_a_grid_if_any(A: Any) -> AnyOperator:
    try:
        return as_operator(A)
    except NoGrid:
        return read_operator(A)


def trainable(A: AnyOperator) -> Operator | GraphOperator:
    """Return A in the form that smoothers and correctors take."""
    return A if isinstance(A, Operator) else GraphOperator.of(A.matrix)


def as_trainable(A: Any) -> Operator | GraphOperator:
    """Do the same for anything that `fns.solve` takes."""
    return A if isinstance(A, Operator | GraphOperator) else trainable(on_a_grid_if_any(A))
