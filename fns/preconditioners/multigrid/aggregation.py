"""Aggregation AMG, which needs no grid: pairs of pairs of strongly bonded unknowns (Notay, 2010)."""

import math

import numpy as np

from fns.kernels.sparse import Matrix, from_parts, mirrored_values, parts
from fns.kernels.sparse_products import transposed
from fns.preconditioners.base import Estimate, Preconditioner, Tier
from fns.preconditioners.inverse import Inverse
from fns.preconditioners.linear_system import LinearSystem
from fns.preconditioners.multigrid.algebraic import BLOCK_SHARE, in_local_order, why_not_relaxed
from fns.preconditioners.multigrid.classical import ClassicalCoarseSpace
from fns.preconditioners.multigrid.coarse_space import Interpolated
from fns.preconditioners.multigrid.kernels import aggregation

# Relaxation alone serves rows whose diagonal is this many times the rest.
_DOMINANT = 5.0
_WEAKEST_BOND = 0.25
_LEAST_REDUCTION = 3.0
# Constant pieces have too much energy, so their correction falls short.
_OVER_CORRECTION = 1.5
# In units of one over the entries per row, with which the bonds of a sound stencil fall.
_LEAST_BOND = 0.8
_SETUP_PER_ENTRY, _ITERATION_PER_ENTRY = 52, 2.2
# Iterations: at best, by the share of positive entries beside the diagonal, and for each obstacle.
_HIGH_ORDER_SHARE = 0.3
_FEWEST, _PER_POSITIVE_SHARE, _CENTRAL_DIFFERENCES, _NEEDS_LINEAR_FUNCTIONS, _UNSYMMETRIC = 14, 100, 60, 200, 10


def upwinded(A: Matrix) -> Matrix:
    """A with the least added diffusion that leaves no positive entry beside the diagonal. Rows must be sorted."""
    added = from_parts(*parts(A)[:2], np.maximum(A.data, mirrored_values(parts(A))).clip(0))
    added.setdiag(0)
    added.setdiag(-added.sum(1))
    return from_parts(*parts(A)[:2], A.data - added.data)


class Aggregates(Interpolated):
    """Each coarse unknown stands for a constant on about four unknowns of A."""

    name = "aggregation AMG"
    direct_share, needs_k_cycle = 0.6, True

    def __init__(self, A: Matrix, hermitian: bool, over_correction: float = 1.0) -> None:
        self._hermitian, (self.finer_mass, aggregate) = hermitian, aggregation.weigh(A, _DOMINANT)
        bonds, least = A, _LEAST_BOND * A.shape[0] / A.nnz
        if not hermitian:
            A.sort_indices()
            bonds = from_parts(*parts(A)[:2], (A.data + mirrored_values(parts(A)).conj()) / 2)
        self.mass = aggregation.pair_up(bonds, self.finer_mass, aggregate, _WEAKEST_BOND, least)
        bonds = aggregation.summed(bonds, aggregate, len(self.mass))
        for _ in range(2):
            pairs = np.full(len(self.mass), aggregation.FREE, np.int32)
            self.mass = aggregation.pair_up(bonds, self.mass, pairs, _WEAKEST_BOND, least)
            aggregation.follow(aggregate, pairs)
            is_last = _LEAST_REDUCTION * len(self.mass) <= A.shape[0]
            bonds = bonds if is_last and not hermitian else aggregation.summed(bonds, pairs, len(self.mass))
            if is_last:
                break
        self.matrix = bonds if hermitian else aggregation.summed(A, aggregate, len(self.mass))
        self.prolongation = aggregation.copying(aggregate, len(self.mass), math.sqrt(over_correction))
        self.restriction = transposed(self.prolongation)

    def coarser(self) -> Interpolated:
        return Aggregates(self.matrix, self._hermitian)


class AggregatesOverClassical(Aggregates):
    """For a real symmetric A. Aggregation is cheap on the first `levels`; classical AMG spares the K-cycle below."""

    name = "aggregation over classical AMG"
    needs_k_cycle = False

    def __init__(self, A: Matrix, levels: int = 1) -> None:
        super().__init__(A, hermitian=True, over_correction=_OVER_CORRECTION)
        self._levels = levels

    def coarser(self) -> Interpolated:
        if self._levels > 1:
            return AggregatesOverClassical(self.matrix, self._levels - 1)
        return ClassicalCoarseSpace(self.matrix, self.mass)


def _has_central_differences(system: LinearSystem) -> bool:
    return system.facts.real and not (system.symmetric or system.facts.is_m_matrix or system.facts.is_damped)


class AggregationAMG(Preconditioner):
    name = "aggregation_amg"
    block_share = BLOCK_SHARE
    tier, symmetric = Tier.UNLEARNED, True

    def estimate(self, system: LinearSystem) -> Estimate | str:
        facts = system.facts
        if reason := why_not_relaxed(system):
            return reason
        positive = _PER_POSITIVE_SHARE * facts.positive_share
        obstacles = (
            (_CENTRAL_DIFFERENCES, _has_central_differences(system)),
            (_NEEDS_LINEAR_FUNCTIONS, facts.fourth_order or facts.points is not None or facts.has_weak_diagonal),
            (_NEEDS_LINEAR_FUNCTIONS, facts.constant is not None or facts.positive_share > _HIGH_ORDER_SHARE),
            (_UNSYMMETRIC, not facts.symmetric),
            # On a grid, positive entries mean an anisotropy across the axes, which pairs of neighbours cannot follow.
            (positive, facts.stencil is not None and facts.symmetric),
        )
        extra = positive + sum(more for more, applies in obstacles if applies)
        iterations = _FEWEST if facts.is_damped else _FEWEST + extra
        setup, iteration = (own * system.row_length for own in (_SETUP_PER_ENTRY, _ITERATION_PER_ENTRY))
        return Estimate(system.cost(setup, iteration, iterations), system.krylov)

    def setup(self, system: LinearSystem) -> Inverse:
        if system.symmetric and system.facts.real and system.facts.is_m_matrix:
            return in_local_order(system, lambda own, *_: AggregatesOverClassical(own, levels=2))
        A = upwinded(system.matrix) if _has_central_differences(system) else system.matrix
        return in_local_order(system, lambda own, *_: Aggregates(own, system.symmetric), A)
