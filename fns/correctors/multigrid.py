"""The V-cycle: the coarse solve inside deflation, and a corrector for the multigrid baselines."""

from collections.abc import Callable

from fns.correctors.base import Approximation, Correction, Corrector, iteration
from fns.correctors.coarsening import Coarsening, coarsen_linearly, dense_solve, require_coarsenable
from fns.operators.operator import Operator
from fns.smoothers.base import Smoother


def v_cycle(
    A: Operator, smoother: Smoother, coarsen: Callable[[Operator], Coarsening], dense_points: int
) -> Approximation:
    """Φ before and after on each grid, down to one of at most `dense_points` points."""
    if A.points <= dense_points or max(A.grid) < 3:
        return dense_solve(A)
    coarsening = coarsen(A)
    below = v_cycle(coarsening.operator, smoother, coarsen, dense_points)
    return iteration(A, smoother, coarsening.around(below), post_smooth=True)


class Multigrid(Corrector):
    """Geometric multigrid: linear interpolation and Galerkin operators. With the Krylov smoother, Meta-MgNet."""

    name = "multigrid"
    batched = False
    multilevel = True

    def setup(self, A: Operator, smoother: Smoother) -> Correction:
        require_coarsenable(A)
        coarsening = coarsen_linearly(A)
        below = v_cycle(coarsening.operator, smoother, coarsen_linearly, dense_points=9)
        return Correction(coarsening.around(below), "geometric V-cycle")
