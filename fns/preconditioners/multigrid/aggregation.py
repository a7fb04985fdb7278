"""Aggregation AMG, which needs no grid: pairs of pairs of strongly coupled unknowns (Notay, 2010)."""

import math
from dataclasses import dataclass, replace

import numpy as np

from fns.kernels.sparse import Matrix, from_parts, mirrored_values, parts
from fns.kernels.sparse_products import transposed
from fns.operators.upwinding import upwinded_matrix
from fns.preconditioners.inverse import Inverse
from fns.preconditioners.linear_system import LinearSystem
from fns.preconditioners.method import parameter
from fns.preconditioners.multigrid.algebraic import AlgebraicMultigrid, in_local_order, why_not_relaxed
from fns.preconditioners.multigrid.classical import ClassicalCoarseSpace
from fns.preconditioners.multigrid.coarse_space import Interpolated
from fns.preconditioners.multigrid.kernels import aggregation

_DOMINANT = 5.0  # relaxation alone serves rows whose diagonal is this many times the rest
_LEAST_REDUCTION = 3.0  # pairing goes on until a level has this many times fewer unknowns
_LEAST_COUPLING = 0.8  # over the entries per row: a pair with a weaker coupling is poor


@dataclass(frozen=True)
class AggregationAMG(AlgebraicMultigrid):
    name = "aggregation_amg"
    operator_complexity = 1.5

    strength: float = parameter(0.25, "a pair needs this share of its row's strongest coupling", low=0.01, high=0.95)
    levels: int = parameter(2, "for a symmetric M-matrix, the levels above classical AMG", low=1, high=8)
    over_correction: float = parameter(1.5, "the factor on the correction from those levels", low=1.0, high=2.0)

    def unmet_need(self, system: LinearSystem) -> str | None:
        return why_not_relaxed(system)

    def setup(self, system: LinearSystem) -> Inverse:
        facts = system.facts
        if facts.symmetric and facts.real and facts.is_m_matrix:
            return in_local_order(system, lambda A, *_: AggregatesOverClassical(A, self))
        has_central_differences = facts.real and not (facts.symmetric or facts.is_m_matrix or facts.is_damped)
        matrix = upwinded_matrix(system.matrix) if has_central_differences else None
        return in_local_order(system, lambda A, *_: Aggregates(A, facts.symmetric, self.strength), matrix)


class Aggregates(Interpolated):
    """A coarse space in which each unknown stands for a constant on about four unknowns of A."""

    name = "aggregation AMG"
    direct_share = 0.6
    needs_k_cycle = True

    def __init__(self, A: Matrix, hermitian: bool, strength: float = 0.25, over_correction: float = 1.0) -> None:
        self._hermitian, self._strength = hermitian, float(strength)
        self.finer_mass, aggregate = aggregation.weigh(A, _DOMINANT)
        couplings, least = A, _LEAST_COUPLING * A.shape[0] / A.nnz
        if not hermitian:
            A.sort_indices()
            couplings = from_parts(*parts(A)[:2], (A.data + mirrored_values(parts(A)).conj()) / 2)
        self.mass = aggregation.pair_up(couplings, self.finer_mass, aggregate, self._strength, least)
        couplings = aggregation.summed(couplings, aggregate, len(self.mass))
        for _ in range(2):
            pairs = np.full(len(self.mass), aggregation.FREE, np.int32)
            self.mass = aggregation.pair_up(couplings, self.mass, pairs, self._strength, least)
            aggregation.follow(aggregate, pairs)
            is_last = _LEAST_REDUCTION * len(self.mass) <= A.shape[0]
            if hermitian or not is_last:
                couplings = aggregation.summed(couplings, pairs, len(self.mass))
            if is_last:
                break
        self.matrix = couplings if hermitian else aggregation.summed(A, aggregate, len(self.mass))
        self.prolongation = aggregation.copying(aggregate, len(self.mass), math.sqrt(over_correction))
        self.restriction = transposed(self.prolongation)

    def coarser(self) -> Interpolated:
        return Aggregates(self.matrix, self._hermitian, self._strength)


class AggregatesOverClassical(Aggregates):
    """Cheap aggregates for a real symmetric A, and below them classical AMG, which spares the K-cycle.

    Constant pieces have too much energy, so their correction falls short unless it is enlarged.
    """

    name = "aggregation over classical AMG"
    needs_k_cycle = False

    def __init__(self, A: Matrix, settings: AggregationAMG) -> None:
        super().__init__(A, True, settings.strength, settings.over_correction)
        self._settings = settings

    def coarser(self) -> Interpolated:
        if (levels := self._settings.levels) > 1:
            return AggregatesOverClassical(self.matrix, replace(self._settings, levels=levels - 1))
        return ClassicalCoarseSpace(self.matrix, self.mass)
