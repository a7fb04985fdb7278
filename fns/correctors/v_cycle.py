"""A Galerkin V-cycle on halved grids with any smoother, for the `multigrid` corrector and for deflation."""

from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from fns.kernels.vectors import add
from fns.operators.operator import Operator
from fns.preconditioners.inverse import Approximation
from fns.preconditioners.multigrid.cycle import Cycle
from fns.preconditioners.multigrid.halving import Coarsening, dense_solve
from fns.smoothers.base import Smoother, Sweep


@dataclass(frozen=True)
class _Level:
    A: Operator
    sweep: Sweep | None
    coarsening: Coarsening

    def down(self, b: Tensor) -> tuple[Tensor | None, Tensor]:
        x = None if self.sweep is None else self.sweep(b, None)
        return x, self.coarsening.restrict(b if x is None else self.A.residual(x, b))

    def up(self, b: Tensor, x: Tensor, e: Tensor, with_product: bool) -> tuple[Tensor, None]:
        e = self.coarsening.prolong(e)
        return e if self.sweep is None else self.sweep(b, add(x, e)), None


def v_cycle(
    A: Operator, smoother: Smoother, coarsen: Callable[[Operator], Coarsening], dense_points: int
) -> Approximation:
    """Return a V-cycle with Φ before and after on each grid, down to one of at most `dense_points` points."""
    levels = []
    while A.unknowns > dense_points and max(A.grid) >= 3:
        levels.append(_Level(A, smoother.setup(A) if smoother.smooths else None, coarsen(A)))
        A = levels[-1].coarsening.operator
    return Cycle(levels, dense_solve(A)).visit
