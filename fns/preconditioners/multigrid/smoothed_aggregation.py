"""Smoothed aggregation (Vaněk, Mandel and Brezina, 1996) for the vectors that the user gave as `near_null_space`."""

import numpy as np
import scipy.sparse as sp

from fns.kernels.sparse import Matrix, diagonal_of, parts, product
from fns.kernels.sparse_products import scaled, times
from fns.preconditioners.inverse import Inverse
from fns.preconditioners.linear_system import LinearSystem
from fns.preconditioners.multigrid.algebraic import AlgebraicMultigrid, in_local_order
from fns.preconditioners.multigrid.coarse_space import Interpolated
from fns.preconditioners.multigrid.kernels.aggregation import neighbourhoods
from fns.runtime.compiling import Array

_DEPENDENT = 1e-13  # modes are dependent on an aggregate where their Gram matrix has a smaller relative eigenvalue
_POWER_STEPS = 10


def tentative_prolongation(aggregate: Array, modes: Array) -> tuple[Matrix, Array]:
    """Return Q, whose orthonormal columns each lie on one aggregate, and the coarse modes R with Q R = modes."""
    members = sp.csr_array((np.ones(len(aggregate)), (aggregate, np.arange(len(aggregate)))))
    count, width, basis = members.shape[0], modes.shape[1], modes / (np.abs(modes).max(0) + 1e-300)

    def products(left: Array, right: Array) -> Array:
        return np.stack([members @ (column[:, None] * right) for column in left.T], 1)

    # Twice, because rotations about a far origin are nearly parallel to the translations.
    for _ in range(2):
        values, vectors = np.linalg.eigh(products(basis, basis))
        is_kept = values > _DEPENDENT * values[:, -1:]
        vectors = vectors * (is_kept / np.sqrt(np.where(is_kept, values, 1)))[:, None]
        basis = sum(basis[:, [k]] * vectors[aggregate, k] for k in range(width))
    columns, present = (np.cumsum(is_kept) - 1).reshape(count, width).astype(np.int32), is_kept[aggregate]
    starts = np.r_[0, present.sum(1).cumsum()].astype(np.int32)
    Q = Matrix((basis[present], columns[aggregate][present], starts), (len(aggregate), is_kept.sum()))
    return Q, products(basis, modes)[is_kept]


def _spectral_radius(A: Matrix) -> float:
    x = np.random.default_rng(0).standard_normal(A.shape[0]).astype(A.dtype)
    for _ in range(_POWER_STEPS):
        x = product(parts(A), x / np.linalg.norm(x))
    return float(np.linalg.norm(x))


class SmoothedAggregates(Interpolated):
    name = "smoothed aggregation"
    direct_share = 0.3
    factored_share = 0.05

    def __init__(self, A: Matrix, mass: Array, modes: Array) -> None:
        Q, self._modes = tentative_prolongation(neighbourhoods(*parts(A)[:2]), modes)
        jacobi = scaled(A, 1 / np.maximum(np.abs(diagonal_of(parts(A))), 1e-12 * mass), np.ones(len(mass)))
        super().__init__(A, mass, Matrix(Q - 4 / 3 / _spectral_radius(jacobi) * times(jacobi, Q)))

    def coarser(self) -> "SmoothedAggregates":
        return SmoothedAggregates(self.matrix, self.mass, self._modes)


class SmoothedAggregation(AlgebraicMultigrid):
    name = "smoothed_aggregation"
    operator_complexity = 2.5
    block_share = None

    def unmet_need(self, system: LinearSystem) -> str | None:
        if system.near_null_space is None:
            return "neither near_null_space nor the coordinates of a solid were given"
        if not system.facts.positive_diagonal or system.hints.gradient is not None:
            return "the diagonal is not positive, or A has edge elements"
        return None

    def setup(self, system: LinearSystem) -> Inverse:
        modes = system.near_null_space
        assert modes is not None
        return in_local_order(system, lambda A, mass, order: SmoothedAggregates(A, mass, modes[order]))
