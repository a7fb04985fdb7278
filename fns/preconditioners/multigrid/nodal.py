"""Nodal AMG. Its coarse space holds linear functions, as elasticity and plates need: each component is interpolated.

The coarse points come from the graph (Beck, 1999), so removed unknowns, masks and meshes need no coordinates.
"""

import math
from dataclasses import dataclass

import numpy as np

from fns.kernels.sparse import Matrix, from_parts, parts
from fns.kernels.sparse_products import galerkin_product
from fns.preconditioners.inverse import Inverse
from fns.preconditioners.linear_system import LinearSystem
from fns.preconditioners.method import parameter
from fns.preconditioners.multigrid.algebraic import CYCLE, AlgebraicMultigrid, in_local_order
from fns.preconditioners.multigrid.coarse_space import Interpolated
from fns.preconditioners.multigrid.kernels.nodal import interpolation
from fns.runtime.compiling import Array
from fns.structure.points import Points

# In a solid of one material, second visits to small levels save fewer iterations than they cost.
_SMALL_LEVEL = 8000
_ONE_MATERIAL = 100  # the diagonal of such a solid spans less than this factor


def nearest_neighbours(A: Matrix) -> Matrix:
    """Return the graph of a wide scalar stencil without its weak, far entries."""
    rows = np.repeat(np.arange(A.shape[0]), np.diff(A.indptr))
    sizes = np.abs(A.data) * (rows != A.indices)
    graph = from_parts(*parts(A)[:2], 1.0 * (sizes > 0.2 * np.maximum.reduceat(sizes, A.indptr[:-1])[rows]))
    return Matrix(graph + graph.T)


class NodalCoarseSpace(Interpolated):
    """The coarse space of nodal AMG. `graph` says which unknowns are neighbours; None takes all that A couples.

    A level with fewer unknowns than `fewest_twice` is visited once for each visit to the one above.
    """

    name = "nodal AMG"
    # Thin members lose their rotations on the coarsest levels, so the direct solve takes over early.
    direct_share = 0.7
    ignores_values = True

    def __init__(
        self, A: Matrix, mass: Array, points: Points, graph: Matrix | None = None, fewest_twice: float = 0
    ) -> None:
        P, kept = interpolation(A if graph is None else graph, points.point, points.component, points.table())
        super().__init__(A, mass, P)
        self._points, self._fewest_twice = points.among(kept), fewest_twice
        self.needs_k_cycle = len(kept) >= fewest_twice
        self._graph = None if graph is None else galerkin_product(self.restriction, graph, self.prolongation)

    def coarser(self) -> "NodalCoarseSpace":
        return NodalCoarseSpace(self.matrix, self.mass, self._points, self._graph, self._fewest_twice)


@dataclass(frozen=True)
class NodalAMG(AlgebraicMultigrid):
    name = "nodal_amg"
    operator_complexity = 1.3

    cycle: str = parameter("K", **CYCLE)

    def unmet_need(self, system: LinearSystem) -> str | None:
        facts = system.facts
        if not facts.elliptic or facts.constraints is not None:
            return "A is not elliptic, or has constraint rows"
        return None if facts.points or facts.fourth_order else "A is of second order, with one unknown per point"

    def _fewest_twice(self, system: LinearSystem) -> float:
        if self.cycle == "V":
            return math.inf
        is_one_material = system.facts.points and system.facts.contrast < _ONE_MATERIAL
        return min(_SMALL_LEVEL, system.unknowns / 10) if is_one_material else 0

    def setup(self, system: LinearSystem) -> Inverse:
        def first(A: Matrix, mass: Array, order: Array | slice) -> NodalCoarseSpace:
            if points := system.facts.points:
                return NodalCoarseSpace(A, mass, points.among(order), None, self._fewest_twice(system))
            scalar = Points(np.arange(system.unknowns), np.zeros(system.unknowns, int))
            return NodalCoarseSpace(A, mass, scalar, nearest_neighbours(A), self._fewest_twice(system))

        return in_local_order(system, first)
