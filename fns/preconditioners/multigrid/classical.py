"""Classical AMG (Ruge and Stüben, 1987): some unknowns are kept, and the others follow from their own equations."""

import numpy as np

from fns.kernels import pages
from fns.kernels.compiling import Array
from fns.kernels.sparse import Matrix, parts
from fns.kernels.sparse_products import WORK_PER_ENTRY, Room, built_by_rows
from fns.kernels.threads import split
from fns.preconditioners.base import Estimate, Preconditioner, Tier
from fns.preconditioners.inverse import Inverse
from fns.preconditioners.linear_system import LinearSystem
from fns.preconditioners.multigrid.algebraic import BLOCK_SHARE, in_local_order, why_not_relaxed
from fns.preconditioners.multigrid.coarse_space import Interpolated
from fns.preconditioners.multigrid.kernels import classical

_STRONG_SHARE, _MOST_WEIGHTS = 0.25, 4
# Each thread coarsens its own rows, and the seams between them cost iterations. So it gets at least 10,000.
_WORK_PER_ROW = 6
_SETUP_PER_UNKNOWN, _SETUP_PER_ENTRY, _ITERATION_PER_ENTRY, _IN_3D = 270, 27, 3, 2
# Nanoseconds for its many levels.
_PYTHON = 2e6
_CENTRAL_DIFFERENCES = 150
_FEWEST, _PER_POSITIVE_SHARE, _NEEDS_MORE_THAN_CONSTANTS, _WITH_CONVECTION = 7, 25, 200, 30


class ClassicalCoarseSpace(Interpolated):
    name = "classical AMG"

    def __init__(self, A: Matrix, mass: Array) -> None:
        size, work = A.shape[0], WORK_PER_ENTRY * A.nnz
        limits, states = pages.empty(size), np.empty(size, np.int8)
        split(classical.choose_coarse, size, _WORK_PER_ROW * size, parts(A), _STRONG_SHARE, limits, states)
        kept = np.flatnonzero(states == classical.COARSE)
        index = np.full(size, -1, np.int32)
        index[kept] = np.arange(len(kept), dtype=np.int32)

        def rows(start: int, stop: int, room: Room) -> tuple[int, int]:
            place = pages.zeros(size, np.uint32)
            return classical.interpolate(start, stop, room, place, parts(A), limits, index, _MOST_WEIGHTS)

        super().__init__(A, mass, built_by_rows(rows, (size, len(kept)), float, 4 * size, work))

    def coarser(self) -> "ClassicalCoarseSpace":
        return ClassicalCoarseSpace(self.matrix, self.mass)


class ClassicalAMG(Preconditioner):
    name = "classical_amg"
    block_share = BLOCK_SHARE
    tier, symmetric = Tier.UNLEARNED, True

    def estimate(self, system: LinearSystem) -> Estimate | str:
        facts = system.facts
        if reason := why_not_relaxed(system):
            return reason
        if not facts.real:
            return "A is complex"
        needs_more = facts.fourth_order or facts.points is not None or facts.constant is not None
        needs_more |= facts.has_weak_diagonal
        iterations = _FEWEST + _PER_POSITIVE_SHARE * facts.positive_share + _NEEDS_MORE_THAN_CONSTANTS * needs_more
        iterations += _WITH_CONVECTION * (not facts.symmetric and facts.is_m_matrix)
        iterations += _CENTRAL_DIFFERENCES * (
            not facts.symmetric and not facts.is_m_matrix and facts.stencil is not None
        )
        # The coarse levels fill in, most of all below a 3D grid.
        entries = system.row_length * (_IN_3D if facts.is_seven_point else 1)
        setup = _SETUP_PER_UNKNOWN + _SETUP_PER_ENTRY * entries
        return Estimate(system.cost(setup, _ITERATION_PER_ENTRY * entries, iterations, _PYTHON), system.krylov)

    def setup(self, system: LinearSystem) -> Inverse:
        return in_local_order(system, lambda A, mass, _: ClassicalCoarseSpace(A, mass))
