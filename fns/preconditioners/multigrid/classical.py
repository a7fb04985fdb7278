"""Classical AMG (Ruge and Stüben, 1987): some unknowns are kept, and the others follow from their own equations."""

from dataclasses import dataclass

import numpy as np

from fns.kernels.sparse import Matrix, parts
from fns.kernels.sparse_products import WORK_PER_ENTRY, Room, built_by_rows
from fns.preconditioners.inverse import Inverse
from fns.preconditioners.linear_system import LinearSystem
from fns.preconditioners.method import parameter
from fns.preconditioners.multigrid.algebraic import CYCLE, AlgebraicMultigrid, in_local_order, why_not_relaxed
from fns.preconditioners.multigrid.coarse_space import Interpolated
from fns.preconditioners.multigrid.kernels import classical
from fns.runtime import pages
from fns.runtime.compiling import Array
from fns.runtime.threads import split

# Each thread coarsens its own rows, and the seams between them cost iterations. So it gets at least 10,000.
_WORK_PER_ROW = 6


@dataclass(frozen=True)
class ClassicalAMG(AlgebraicMultigrid):
    name = "classical_amg"
    operator_complexity = 2.2

    strength: float = parameter(0.25, "a coupling is strong above this share of its row's largest", low=0.01, high=0.95)
    weights: int = parameter(4, "the most coarse unknowns that a fine one is interpolated from", low=1, high=16)
    cycle: str = parameter("V", **CYCLE)

    def unmet_need(self, system: LinearSystem) -> str | None:
        return why_not_relaxed(system) or (None if system.facts.real else "A is complex")

    def setup(self, system: LinearSystem) -> Inverse:
        return in_local_order(system, lambda A, mass, _: ClassicalCoarseSpace(A, mass, self))


class ClassicalCoarseSpace(Interpolated):
    name = "classical AMG"

    def __init__(self, A: Matrix, mass: Array, settings: ClassicalAMG | None = None) -> None:
        self._settings = settings = settings or ClassicalAMG()
        self.needs_k_cycle = settings.cycle == "K"
        strength, weights = float(settings.strength), int(settings.weights)
        size, work = A.shape[0], WORK_PER_ENTRY * A.nnz
        limits, states = pages.empty(size), np.empty(size, np.int8)
        split(classical.choose_coarse, size, _WORK_PER_ROW * size, parts(A), strength, limits, states)
        kept = np.flatnonzero(states == classical.COARSE)
        index = np.full(size, -1, np.int32)
        index[kept] = np.arange(len(kept), dtype=np.int32)

        def rows(start: int, stop: int, room: Room) -> tuple[int, int]:
            place = pages.zeros(size, np.uint32)
            return classical.interpolate(start, stop, room, place, parts(A), limits, index, weights)

        super().__init__(A, mass, built_by_rows(rows, (size, len(kept)), float, weights * size, work))

    def coarser(self) -> "ClassicalCoarseSpace":
        return ClassicalCoarseSpace(self.matrix, self.mass, self._settings)
