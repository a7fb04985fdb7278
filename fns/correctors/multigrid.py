"""Geometric multigrid as a corrector: a baseline, and with the Krylov smoother, Meta-MgNet."""

from fns.correctors.base import Correction, Corrector, iteration
from fns.correctors.coarsening import coarsen_linearly, dense_solve, require_coarsenable
from fns.operators.operator import Operator
from fns.smoothers.base import Smoother


class Multigrid(Corrector):
    """The coarse-grid part of a V-cycle: linear interpolation, Galerkin operators, Φ before and after on each grid."""

    name = "multigrid"
    batched = False
    multilevel = True

    def setup(self, A: Operator, smoother: Smoother) -> Correction:
        require_coarsenable(A)
        coarsening = coarsen_linearly(A)
        coarse = coarsening.operator
        if max(coarse.grid) <= 3:
            solve = dense_solve(coarse)
        else:
            solve = iteration(coarse, smoother, self.setup(coarse, smoother).apply, post_smooth=True)
        return Correction(coarsening.around(solve), "geometric V-cycle")
