"""Nodal AMG. Its coarse space holds linear functions, as elasticity and plates need: each component is interpolated.

The coarse points come from the graph (Beck, 1999), so removed unknowns, masks and meshes need no coordinates.
"""

import numpy as np

from fns.kernels.compiling import Array
from fns.kernels.sparse import Matrix, from_parts, parts
from fns.kernels.sparse_products import galerkin_product
from fns.preconditioners.base import Estimate, Preconditioner, Tier
from fns.preconditioners.inverse import Inverse
from fns.preconditioners.linear_system import NOT_ON_THE_CPU, LinearSystem
from fns.preconditioners.multigrid.algebraic import BLOCK_SHARE, in_local_order
from fns.preconditioners.multigrid.coarse_space import Interpolated
from fns.preconditioners.multigrid.kernels.nodal import interpolation
from fns.reading.points import Points

_SETUP_PER_ENTRY, _ITERATION_PER_ENTRY, _ELASTICITY_ITERATIONS, _PLATE_ITERATIONS = 40, 4, 14, 30
# Without voids, second visits to small levels save fewer iterations than they cost.
_SMALL_LEVEL, _ONE_MATERIAL = 8000, 100


def nearest_neighbours(A: Matrix) -> Matrix:
    """The graph of a wide scalar stencil without its weak, far entries."""
    rows = np.repeat(np.arange(A.shape[0]), np.diff(A.indptr))
    sizes = np.abs(A.data) * (rows != A.indices)
    graph = from_parts(*parts(A)[:2], 1.0 * (sizes > 0.2 * np.maximum.reduceat(sizes, A.indptr[:-1])[rows]))
    return Matrix(graph + graph.T)


class NodalCoarseSpace(Interpolated):
    """`graph` says which unknowns are neighbours; None takes all that A couples.

    A level with fewer unknowns than `fewest_twice` is visited once for each visit to the one above.
    """

    name = "nodal AMG"
    # Thin members lose their rotations on the coarsest levels, so the direct solve takes over early.
    direct_share, ignores_values = 0.7, True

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


class NodalAMG(Preconditioner):
    name = "nodal_amg"
    block_share = BLOCK_SHARE
    tier, symmetric = Tier.UNLEARNED, True

    def estimate(self, system: LinearSystem) -> Estimate | str:
        facts = system.facts
        if not system.on_host:
            return NOT_ON_THE_CPU
        if not facts.elliptic or facts.constraints is not None:
            return "A is not elliptic, or has constraint rows"
        if not (facts.points or facts.fourth_order):
            return "A is of second order, with one unknown per point"
        setup, iteration = (own * system.row_length for own in (_SETUP_PER_ENTRY, _ITERATION_PER_ENTRY))
        iterations = _ELASTICITY_ITERATIONS if facts.points else _PLATE_ITERATIONS
        return Estimate(system.cost(setup, iteration, iterations), system.krylov)

    def setup(self, system: LinearSystem) -> Inverse:
        def first(A: Matrix, mass: Array, order: Array | slice) -> NodalCoarseSpace:
            if points := system.facts.points:
                fewest = min(_SMALL_LEVEL, A.shape[0] / 10) if system.facts.contrast < _ONE_MATERIAL else 0
                return NodalCoarseSpace(A, mass, points.among(order), fewest_twice=fewest)
            scalar = Points(np.arange(system.unknowns), np.zeros(system.unknowns, int))
            return NodalCoarseSpace(A, mass, scalar, nearest_neighbours(A))

        return in_local_order(system, first)
