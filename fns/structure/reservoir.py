"""Reservoir Jacobians: each cell has a pressure, and other unknowns that the flow carries."""

from dataclasses import dataclass

import numpy as np

from fns.kernels.sparse import Matrix
from fns.kernels.sparse_products import transposed
from fns.operators.operator import MOST_FIELDS
from fns.runtime.compiling import Array
from fns.structure.facts import Facts

_SAMPLED_CELLS = 256


@dataclass(frozen=True)
class Cells:
    """The cells of a reservoir Jacobian.

    `unknowns` is (cells, unknowns in each). The pressure is the one at place `pressure`. With `is_adjoint`, the
    Jacobian is the transpose of the system's matrix.
    """

    unknowns: Array
    pressure: int
    is_adjoint: bool


def _pressure_among(A: Matrix, unknowns: Array) -> int | None:
    """Find the unknown that all neighbouring cells feel. Upwinding joins only half of them through the others."""
    cells, count = unknowns.shape
    cell, place = np.divmod(np.argsort(unknowns.ravel()), count)
    some = np.arange(0, cells, cells // _SAMPLED_CELLS | 1)
    entries = A[unknowns[some].ravel()].tocoo()
    home, other = some[entries.row // count], cell[entries.col]
    is_across = (home != other) & (entries.data != 0)
    couplings = np.unique((home * cells + other)[is_across] * count + place[entries.col[is_across]])
    neighbours = len(np.unique(couplings // count))
    felt = np.bincount(couplings % count, minlength=count) / max(neighbours, 1)
    *others, pressure = np.argsort(felt)
    is_coupled = (entries.data[(home == other) & (place[entries.col] != entries.row % count)] != 0).sum() > len(
        some
    ) / 2
    fits = felt[pressure] > 0.98 and felt[others].max() < 0.75 and neighbours > 1.5 * len(some)
    return int(pressure) if fits and is_coupled else None


def find_cells(facts: Facts) -> Cells | None:
    size = facts.A.unknowns
    on_plain_grid = facts.stencil is not None and min(facts.A.grid) > MOST_FIELDS
    if on_plain_grid or not facts.real or facts.symmetric or facts.constraints is not None:
        return None
    if facts.saddle_point is not None or not facts.one_way:
        return None
    for is_adjoint in (False, True):
        A = transposed(facts.A.sparse.matrix) if is_adjoint else facts.A.sparse.matrix
        for count in (count for count in range(2, MOST_FIELDS + 1) if size % count == 0):
            for unknowns in (np.arange(size).reshape(-1, count), np.arange(size).reshape(count, -1).T):
                if (pressure := _pressure_among(A, unknowns)) is not None:
                    return Cells(unknowns, pressure, is_adjoint)
    return None
