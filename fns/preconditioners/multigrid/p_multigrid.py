"""High-order elements in a hierarchical or discontinuous basis. The lowest order is the first coarse space."""

import numpy as np

from fns.kernels.sparse import Matrix
from fns.kernels.sparse_products import submatrix, transposed
from fns.operators.sparse import SparseOperator
from fns.preconditioners.inverse import Inverse
from fns.preconditioners.linear_system import LinearSystem
from fns.preconditioners.multigrid.algebraic import AlgebraicMultigrid, in_local_order
from fns.preconditioners.multigrid.classical import ClassicalCoarseSpace
from fns.preconditioners.multigrid.coarse_space import Interpolated
from fns.preconditioners.multigrid.kernels.aggregation import LEFT_OUT, copying
from fns.preconditioners.multigrid.nodal import NodalCoarseSpace
from fns.runtime.compiling import Array
from fns.structure.points import find_points


class LowestOrder(Interpolated):
    name = "p-multigrid"
    direct_share = 0.3
    factored_share = 0.25

    def __init__(self, A: Matrix, mass: Array, is_kept: Array) -> None:
        kept = np.flatnonzero(is_kept)
        self.prolongation = copying(np.where(is_kept, np.cumsum(is_kept, dtype=np.int32) - 1, LEFT_OUT), len(kept))
        self.finer_mass = mass
        self.restriction, self.matrix, self.mass = transposed(self.prolongation), submatrix(A, kept, kept), mass[kept]

    def coarser(self) -> Interpolated:
        self.matrix.sort_indices()
        if points := find_points(SparseOperator(self.matrix)):
            return NodalCoarseSpace(self.matrix, self.mass, points)
        return ClassicalCoarseSpace(self.matrix, self.mass)


class PMultigrid(AlgebraicMultigrid):
    name = "p_multigrid"
    operator_complexity = 1.2
    block_share = None

    def unmet_need(self, system: LinearSystem) -> str | None:
        return "A has no hierarchical or discontinuous basis" if system.facts.constant is None else None

    def setup(self, system: LinearSystem) -> Inverse:
        constant = system.facts.constant
        assert constant is not None
        return in_local_order(system, lambda A, mass, order: LowestOrder(A, mass, constant[order]))
