"""High-order elements in a hierarchical or discontinuous basis. The lowest order is the first coarse space."""

import numpy as np

from fns.kernels.compiling import Array
from fns.kernels.sparse import Matrix
from fns.kernels.sparse_products import submatrix, transposed
from fns.operators.sparse import SparseOperator
from fns.preconditioners.base import Estimate, Preconditioner, Tier
from fns.preconditioners.inverse import Inverse
from fns.preconditioners.linear_system import NOT_ON_THE_CPU, LinearSystem
from fns.preconditioners.multigrid.algebraic import in_local_order
from fns.preconditioners.multigrid.classical import ClassicalCoarseSpace
from fns.preconditioners.multigrid.coarse_space import Interpolated
from fns.preconditioners.multigrid.kernels.aggregation import LEFT_OUT, copying
from fns.preconditioners.multigrid.nodal import NodalCoarseSpace
from fns.reading.points import find_points

_SETUP_PER_ENTRY, _ITERATION_PER_ENTRY = 35, 4.5
# Iterations times the least share that the diagonal has of a row, and their limits.
_BY_DOMINANCE, _FEWEST, _MOST = 2.5, 15, 200


class LowestOrder(Interpolated):
    name = "p-multigrid"
    direct_share, factored_share = 0.3, 0.25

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


class PMultigrid(Preconditioner):
    name = "p_multigrid"
    tier, symmetric = Tier.UNLEARNED, True

    def estimate(self, system: LinearSystem) -> Estimate | str:
        facts = system.facts
        if not system.on_host:
            return NOT_ON_THE_CPU
        if facts.constant is None:
            return "A has no hierarchical or discontinuous basis"
        setup, iteration = (own * system.row_length for own in (_SETUP_PER_ENTRY, _ITERATION_PER_ENTRY))
        iterations = float(np.clip(_BY_DOMINANCE / facts.dominance, _FEWEST, _MOST))
        return Estimate(system.cost(setup, iteration, iterations), system.krylov)

    def setup(self, system: LinearSystem) -> Inverse:
        constant = system.facts.constant
        assert constant is not None
        return in_local_order(system, lambda A, mass, order: LowestOrder(A, mass, constant[order]))
