"""Elements of high order. The lowest order is the first coarse space."""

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
from fns.preconditioners.multigrid.smoothed_aggregation import SmoothedAggregates
from fns.runtime.compiling import Array
from fns.structure.points import Points, find_points
from fns.structure.quadratic import LinearElements, find_linear_elements


class _LowestOrder(Interpolated):
    """The space of the lowest order. `modes` and `points` are those of its unknowns, where they are known."""

    name = "p-multigrid"
    direct_share = 0.3
    factored_share = 0.25
    modes: Array | None = None
    points: Points | None = None

    def coarser(self) -> Interpolated:
        self.matrix.sort_indices()
        if self.modes is not None:
            return SmoothedAggregates(self.matrix, self.mass, self.modes)
        if points := self.points or find_points(SparseOperator(self.matrix)):
            return NodalCoarseSpace(self.matrix, self.mass, points)
        return ClassicalCoarseSpace(self.matrix, self.mass)


class _InHierarchy(_LowestOrder):
    """The lowest order of a hierarchical or discontinuous basis, whose coarse functions are among the fine ones."""

    def __init__(self, A: Matrix, mass: Array, is_kept: Array) -> None:
        kept = np.flatnonzero(is_kept)
        self.prolongation = copying(np.where(is_kept, np.cumsum(is_kept, dtype=np.int32) - 1, LEFT_OUT), len(kept))
        self.finer_mass = mass
        self.restriction, self.matrix, self.mass = transposed(self.prolongation), submatrix(A, kept, kept), mass[kept]


def _linear_elements(system: LinearSystem) -> LinearElements | None:
    points = system.facts.points if system.facts.elliptic else None
    return None if points is None else find_linear_elements(system.matrix, points)


class PMultigrid(AlgebraicMultigrid):
    name = "p_multigrid"
    operator_complexity = 1.2
    block_share = None

    def unmet_need(self, system: LinearSystem) -> str | None:
        if system.facts.constant is None and system.remembered(_linear_elements) is None:
            return "A has no hierarchical or discontinuous basis, and is no solid of quadratic elements"
        return None

    def setup(self, system: LinearSystem) -> Inverse:
        constant, points, modes = system.facts.constant, system.facts.points, system.near_null_space

        def first(A: Matrix, mass: Array, order: Array | slice) -> _LowestOrder:
            if constant is not None:
                space: _LowestOrder = _InHierarchy(A, mass, constant[order])
                kept = np.arange(len(constant))[order][constant[order]]
            else:
                linear = system.remembered(_linear_elements)
                assert linear is not None and points is not None
                # The coarse unknowns follow the fine ones' order, which keeps each thread's block in one piece.
                by_place = np.argsort(np.argsort(np.arange(A.shape[0])[order])[linear.kept])
                kept, space = linear.kept[by_place], _LowestOrder(A, mass, linear.prolongation[order][:, by_place])
                space.points = points.among(kept)
            space.modes = None if modes is None else modes[kept]
            return space

        return in_local_order(system, first)
