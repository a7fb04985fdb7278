"""A V-cycle over halved grids as the corrector."""

import functools

from fns.correctors.base import Corrector
from fns.correctors.v_cycle import v_cycle
from fns.operators.operator import Operator
from fns.preconditioners.inverse import Correction
from fns.preconditioners.multigrid.halving import coarsen_by_operator, coarsen_linearly, require_coarsenable
from fns.smoothers.base import Smoother


class Multigrid(Corrector):
    """Geometric multigrid: linear interpolation and Galerkin operators. With the Krylov smoother, Meta-MgNet.

    With `by_operator`, the interpolation follows the coefficients and the sides.
    """

    name = "multigrid"
    any_precision = True
    batched = "all"
    symmetric = multilevel = True

    def __init__(self, by_operator: bool = False) -> None:
        super().__init__()
        self.by_operator = by_operator

    def setup(self, A: Operator, smoother: Smoother) -> Correction:
        require_coarsenable(A)
        coarsen = (
            functools.partial(coarsen_by_operator, hermitian=A.hermitian, fixed_order=self.training)
            if self.by_operator
            else coarsen_linearly
        )
        coarsening = coarsen(A)
        below = v_cycle(coarsening.operator, smoother, coarsen, dense_points=300 if self.by_operator else 9)
        return Correction(coarsening.around(below), "Galerkin multigrid")
