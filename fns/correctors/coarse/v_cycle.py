"""The V-cycle over halved grids: the coarse solve inside deflation, and the multigrid baselines."""

from collections.abc import Callable

from fns.correctors.base import Approximation, iteration
from fns.correctors.coarse.halving import Coarsening, dense_solve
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
