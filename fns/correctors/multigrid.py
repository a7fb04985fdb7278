"""The corrector of the multigrid baselines."""

from fns.correctors.base import Correction, Corrector
from fns.correctors.coarse.halving import coarsen_linearly, require_coarsenable
from fns.correctors.coarse.v_cycle import v_cycle
from fns.operators.operator import Operator
from fns.smoothers.base import Smoother


class Multigrid(Corrector):
    """Geometric multigrid: linear interpolation and Galerkin operators. With the Krylov smoother, Meta-MgNet."""

    name = "multigrid"
    symmetric = multilevel = True

    def setup(self, A: Operator, smoother: Smoother) -> Correction:
        require_coarsenable(A)
        coarsening = coarsen_linearly(A)
        below = v_cycle(coarsening.operator, smoother, coarsen_linearly, dense_points=9)
        return Correction(coarsening.around(below), "geometric V-cycle")
