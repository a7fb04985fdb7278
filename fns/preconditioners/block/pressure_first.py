"""Reservoir Jacobians by the constrained pressure residual (CPR; Wallis, 1983).

Each cell's equations are combined by the inverse of their own block. The pressure is solved first, as a diffusion
problem. The other unknowns are only carried along with the flow, and are solved next, downstream.
"""

from dataclasses import dataclass, replace

import numpy as np

from fns.kernels.compiling import Array
from fns.kernels.sparse import Matrix
from fns.kernels.sparse_products import submatrix, times, transposed
from fns.operators.operator import MOST_FIELDS
from fns.preconditioners.base import Estimate, Preconditioner, Tier
from fns.preconditioners.block.algebra import ByBlocks, Composed, Times, compact
from fns.preconditioners.linear_system import NOT_ON_THE_CPU, LinearSystem

_SETUP_PER_ENTRY, _ITERATION_PER_ENTRY, _ITERATIONS = 120, 5, 15
_SAMPLED_CELLS = 256


@dataclass(frozen=True)
class _Cells:
    """`unknowns` is (cells, unknowns in each). The pressure is the one at place `pressure`.

    With `is_adjoint`, the Jacobian is the transpose of the system's matrix.
    """

    unknowns: Array
    pressure: int
    is_adjoint: bool


def _pressure_among(A: Matrix, unknowns: Array) -> int | None:
    """The unknown that all neighbouring cells feel. Through the others, upwinding joins only about half of them."""
    cells, count = unknowns.shape
    cell, place = np.divmod(np.argsort(unknowns.ravel()), count)
    some = np.arange(0, cells, cells // _SAMPLED_CELLS | 1)
    entries = A[unknowns[some].ravel()].tocoo()
    own, other = some[entries.row // count], cell[entries.col]
    is_link = (own != other) & (entries.data != 0)
    links = np.unique((own * cells + other)[is_link] * count + place[entries.col[is_link]])
    neighbours = len(np.unique(links // count))
    felt = np.bincount(links % count, minlength=count) / max(neighbours, 1)
    *others, pressure = np.argsort(felt)
    is_coupled = (entries.data[(own == other) & (place[entries.col] != entries.row % count)] != 0).sum() > len(some) / 2
    fits = felt[pressure] > 0.98 and felt[others].max() < 0.75 and neighbours > 1.5 * len(some)
    return int(pressure) if fits and is_coupled else None


def _find_cells(system: LinearSystem) -> _Cells | None:
    facts, size = system.facts, system.unknowns
    on_plain_grid = system.grid is not None and min(system.grid) > MOST_FIELDS
    if on_plain_grid or not facts.real or facts.symmetric or facts.constraints is not None:
        return None
    if facts.saddle_point is not None or not facts.one_way:
        return None
    for is_adjoint in (False, True):
        A = transposed(system.matrix) if is_adjoint else system.matrix
        for count in (count for count in range(2, MOST_FIELDS + 1) if size % count == 0):
            for unknowns in (np.arange(size).reshape(-1, count), np.arange(size).reshape(count, -1).T):
                if (pressure := _pressure_among(A, unknowns)) is not None:
                    return _Cells(unknowns, pressure, is_adjoint)
    return None


def _decoupling(A: Matrix, unknowns: Array) -> Matrix:
    """The inverse of each cell's own block."""
    rows, columns = np.broadcast_arrays(unknowns[:, :, None], unknowns[:, None, :])
    inverses = np.linalg.inv(A[rows.ravel(), columns.ravel()].reshape(rows.shape))
    return Matrix((inverses.ravel(), (rows.ravel().astype(np.int32), columns.ravel().astype(np.int32))), A.shape)


class PressureFirst(Preconditioner):
    name = "pressure_first"
    tier = Tier.UNLEARNED

    def estimate(self, system: LinearSystem) -> Estimate | str:
        if not system.on_host:
            return NOT_ON_THE_CPU
        if system.remembered(_find_cells) is None:
            return "A does not couple a pressure with unknowns that are carried by the flow"
        setup, iteration = (own * system.row_length for own in (_SETUP_PER_ENTRY, _ITERATION_PER_ENTRY))
        return Estimate(system.cost(setup, iteration, _ITERATIONS))

    def setup(self, system: LinearSystem) -> Composed:
        cells = system.remembered(_find_cells)
        assert cells is not None
        jacobian = transposed(system.matrix) if cells.is_adjoint else system.matrix
        system, decoupling = (
            replace(system, linear=system.linear or cells.is_adjoint),
            _decoupling(jacobian, cells.unknowns),
        )
        A, p = times(decoupling, jacobian), cells.unknowns[:, cells.pressure]
        s = np.sort(np.delete(cells.unknowns, cells.pressure, 1).ravel())
        pressure = system.inverse_for(submatrix(A, p, p), "classical_amg")
        carried = system.inverse_for(submatrix(A, s, s))
        operator = ByBlocks([(compact(p), pressure), (compact(s), carried)], Times(submatrix(A, s, p)))
        description = f"pressure by {pressure.description}, the rest by {carried.description}"
        inverse = Composed(operator @ Times(decoupling), description)
        return inverse.adjoint() if cells.is_adjoint else inverse
