"""Curl–curl on lowest-order edge elements, given the discrete gradient G, by auxiliary spaces (Hiptmair and Xu, 2007).

Relaxation misses gradients and smooth fields. The first are G times a nodal function. The second are Σₖ uₖ ∇φₖ, with
nodal functions uₖ, for any smooth φₖ whose gradients span all directions. Coordinates are best; without them, smoothed
noise serves.
"""

import numpy as np
import scipy.sparse as sp

from fns.errors import Unsuitable
from fns.kernels.sparse import Matrix
from fns.kernels.sparse_products import galerkin_product, scaled, submatrix, times, transposed
from fns.preconditioners.block.algebra import BlockMethod, Composed, Successive, Times, grounded, relaxation
from fns.preconditioners.linear_system import LinearSystem
from fns.preconditioners.method import Iteration
from fns.runtime.compiling import Array

_FIELDS = 4  # smooth functions that stand in for the coordinates
_SMOOTHING_STEPS = 3  # steps of inverse iteration that make them from noise


def _smooth_fields(system: LinearSystem, G: Matrix) -> Array:
    """Return the gradients, as columns, of the smoothest functions on the graph of the nodes."""
    laplacian = times(transposed(G), G)
    # A shift keeps the constant, which has no gradient, from swamping the rest.
    inverse = system.preconditioner_for(laplacian + sp.diags_array(laplacian.diagonal() / G.shape[1]), "classical_amg")
    functions = np.random.default_rng(0).standard_normal((G.shape[1], _FIELDS))
    for _ in range(_SMOOTHING_STEPS):
        functions = np.linalg.qr(inverse @ (functions - functions.mean(0)))[0]
    return G @ functions


class EdgeElements(BlockMethod):
    name = "edge_elements"
    symmetric = True
    block_entries = 8

    def unmet_need(self, system: LinearSystem) -> str | None:
        return "gradient was not given" if system.hints.gradient is None else None

    def iteration(self, system: LinearSystem) -> Iteration:
        # The row sums of edge elements say nothing about definiteness.
        return Iteration("cg" if system.symmetric else "fgmres")

    def setup(self, system: LinearSystem) -> Composed:
        A, G, fields = system.matrix, system.hints.gradient, system.hints.near_null_space
        assert G is not None
        if not len(used := np.unique(G.indices[G.data != 0])):
            raise Unsuitable("the gradient touches no free unknown")
        G = submatrix(G, np.arange(G.shape[0]), used)
        # For K + iωM, the real matrix K + ωM is as good a preconditioner at any frequency.
        sign = np.copysign(1, A.diagonal().imag.sum())
        real = A if system.facts.real else Matrix(A.real + sign * A.imag)
        fields, means = _smooth_fields(system, G) if fields is None else fields, abs(G) / 2
        spaces, steps = [G, *(scaled(means, field.copy(), np.ones(len(used))) for field in fields.T)], []
        for P in spaces:
            inverse = system.inverse_for(grounded(galerkin_product(R := transposed(P), real, P)), "classical_amg")
            steps.append(Times(P) @ inverse @ Times(R))
        gradients, *smooth = steps
        sweeps = relaxation(real)
        operator = Successive(Times(real), sweeps, gradients, *smooth, *smooth[-2::-1], gradients, sweeps)
        return Composed(operator, f"Gauss–Seidel, and classical AMG for gradients and {len(smooth)} nodal fields")
