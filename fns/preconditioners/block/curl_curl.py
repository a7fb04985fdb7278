"""Maxwell's equations on a Yee grid.

Adding grad–div leaves one scalar operator per axis (Shin and Fan, 2013), which is right for fields without divergence.
A solve on the nodes then corrects the gradients (Hiptmair, 1998).
"""

import numpy as np
from scipy.sparse.linalg import LinearOperator

from fns.errors import Unsuitable
from fns.kernels.sparse_products import scaled, times, transposed
from fns.preconditioners.block.algebra import (
    BlockMethod,
    ByBlocks,
    Composed,
    Scaling,
    Successive,
    Times,
    compact,
    grounded,
)
from fns.preconditioners.block.polynomial import polynomial
from fns.preconditioners.linear_system import LinearSystem
from fns.structure.yee_grid import YeeGrid

_NODAL_REDUCTION = 0.05  # what the steps of the nodal solve for waves should gain
_MOST_NODAL_STEPS = 8


def _layered_or_any(system: LinearSystem, block: object) -> LinearOperator:
    try:
        return system.inverse_for(block, "fast_diagonalisation")
    except Unsuitable:
        return system.inverse_for(block)


def _gradients_in_a_conductor(system: LinearSystem, grid: YeeGrid) -> tuple[LinearOperator, str]:
    """The nodal operator is real but for the phase of each row, which is that of iωσ or, in air, of −ω²ε."""
    G, back, ones = grid.gradient, transposed(grid.gradient), np.ones(grid.gradient.shape[0])
    # By name, because what suits a whole solve may be a method of many weak iterations, and here one has to do.
    inverse = system.inverse_for(grounded(times(scaled(G, ones, np.abs(grid.mass)), back)), "classical_amg")
    phases = np.sign(G.power(2) @ grid.mass)
    return Times(back) @ inverse @ Scaling(phases.conj()) @ Times(G), inverse.description


def _gradients_in_a_dielectric(system: LinearSystem, grid: YeeGrid) -> tuple[LinearOperator, str]:
    G, back = grid.gradient, transposed(grid.gradient)
    nodal = times(scaled(G, np.ones(G.shape[0]), grid.mass), back)
    layered = _layered_or_any(system, nodal)
    probe = nodal @ (np.random.default_rng(0).standard_normal(nodal.shape[0]) / np.sqrt(np.abs(nodal.diagonal())))
    inverse, steps = polynomial(Times(nodal), layered, probe, _NODAL_REDUCTION, _MOST_NODAL_STEPS)
    return Times(back) @ inverse @ Times(G), f"{steps} step(s) of {layered.description}"


class CurlCurl(BlockMethod):
    name = "curl_curl"
    block_entries = 2

    def unmet_need(self, system: LinearSystem) -> str | None:
        return "A is no curl–curl operator on a 3D Yee grid" if system.facts.yee_grid is None else None

    def setup(self, system: LinearSystem) -> Composed:
        grid = system.facts.yee_grid
        assert grid is not None
        inverses = [_layered_or_any(system, block) for block in grid.scalar_operators]
        blocks = [(compact(edges), inverse) for edges, inverse in zip(grid.axes, inverses, strict=True)]
        if len(grid.apart):
            blocks.append((grid.apart, Scaling(1 / grid.diagonal[grid.apart])))
        gradients, how = (_gradients_in_a_dielectric if grid.has_waves else _gradients_in_a_conductor)(system, grid)
        # On gradients, A acts as its mass.
        operator = Successive(Scaling(grid.mass), ByBlocks(blocks, overlap=system.thread_safe), gradients)
        operator = operator if (grid.phases == 1).all() else Scaling(grid.phases) @ operator @ Scaling(grid.phases)
        return Composed(operator, f"each axis by {inverses[0].description}, gradients by {how}")
