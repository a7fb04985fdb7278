"""Reservoir Jacobians by the constrained pressure residual (CPR; Wallis, 1983).

Each cell's equations are combined by the inverse of their own block. The pressure is solved first, as a diffusion
problem. The other unknowns are only carried along with the flow, and are solved next, downstream.
"""

from dataclasses import replace

import numpy as np

from fns.kernels.sparse import Matrix
from fns.kernels.sparse_products import submatrix, times, transposed
from fns.preconditioners.block.algebra import BlockMethod, ByBlocks, Composed, Times, compact
from fns.preconditioners.linear_system import LinearSystem
from fns.runtime.compiling import Array
from fns.structure.reservoir import Cells, find_cells


def _find_cells(system: LinearSystem) -> Cells | None:
    return find_cells(system.facts)


def _decoupling(A: Matrix, unknowns: Array) -> Matrix:
    """Return the inverse of each cell's own block."""
    rows, columns = np.broadcast_arrays(unknowns[:, :, None], unknowns[:, None, :])
    inverses = np.linalg.inv(A[rows.ravel(), columns.ravel()].reshape(rows.shape))
    return Matrix((inverses.ravel(), (rows.ravel().astype(np.int32), columns.ravel().astype(np.int32))), A.shape)


class PressureFirst(BlockMethod):
    name = "pressure_first"
    block_entries = 3

    def unmet_need(self, system: LinearSystem) -> str | None:
        if system.remembered(_find_cells) is None:
            return "A does not couple a pressure with unknowns that are carried by the flow"
        return None

    def setup(self, system: LinearSystem) -> Composed:
        cells = system.remembered(_find_cells)
        assert cells is not None
        jacobian = transposed(system.matrix) if cells.is_adjoint else system.matrix
        system = replace(system, linear=system.linear or cells.is_adjoint)
        decoupling = _decoupling(jacobian, cells.unknowns)
        A, p = times(decoupling, jacobian), cells.unknowns[:, cells.pressure]
        s = np.sort(np.delete(cells.unknowns, cells.pressure, 1).ravel())
        pressure = system.inverse_for(submatrix(A, p, p), "classical_amg")
        carried = system.inverse_for(submatrix(A, s, s))
        operator = ByBlocks([(compact(p), pressure), (compact(s), carried)], Times(submatrix(A, s, p)))
        description = f"pressure by {pressure.description}, the rest by {carried.description}"
        inverse = Composed(operator @ Times(decoupling), description)
        return inverse.adjoint() if cells.is_adjoint else inverse
