"""Saddle points [[K, G], [B, −C]], such as Stokes, Oseen and mixed Darcy flow, by a block triangle.

The pressure comes first, from an estimate of the Schur complement S = B K⁻¹ G + C. The velocity follows, from one
iteration for K (Elman, Silvester and Wathen, 2014).
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from fns.kernels.couplings import connected_regions
from fns.kernels.sparse import Matrix, diagonal_of, parts
from fns.kernels.sparse_products import scaled, submatrix, times
from fns.operators.sparse import SparseOperator
from fns.preconditioners.block.algebra import (
    BlockMethod,
    ByBlocks,
    Composed,
    Scaling,
    Times,
    compact,
    grounded,
    relaxation,
)
from fns.preconditioners.linear_system import LinearSystem
from fns.runtime.compiling import Array
from fns.runtime.concurrency import cached_property
from fns.structure.facts import Facts
from fns.structure.hints import Hints
from fns.structure.staggered import find_directions

_SWEEPS = 3  # K is like a mass matrix if the last of this many symmetric sweeps
_QUICK_RATE = 0.35  # leaves less than this share of a random error
_NOTABLE_SUM = 2e-3  # row sums above this share of the row show a time step or a drag
_MOST_BESIDE_A_PIN = 200  # velocities that a constant pressure pushes, where one pressure was removed


@dataclass(frozen=True)
class _Blocks:
    K: Matrix
    G: Matrix
    B: Matrix
    C: Matrix
    hints: Hints  # for K

    @cached_property
    def lumped(self) -> Array:
        """The inverse of K's diagonal."""
        return 1 / diagonal_of(parts(self.K))

    @cached_property
    def flow(self) -> Matrix:
        return scaled(self.G, self.lumped, np.ones(self.G.shape[1]))

    @cached_property
    def laplacian(self) -> Matrix:
        """S for that diagonal in place of K."""
        return times(self.B, self.flow) + self.C


def _converges_quickly(K: Matrix, sweeps: LinearOperator) -> bool:
    error = np.random.default_rng(0).standard_normal(K.shape[0])
    for _ in range(_SWEEPS):
        error = error / np.linalg.norm(error)
        error -= sweeps @ (K @ error)
    return bool(np.linalg.norm(error) < _QUICK_RATE)


def _for_viscous_flow(system: LinearSystem, blocks: _Blocks, facts: Facts) -> tuple[LinearOperator, str]:
    """Invert each direction by itself, if they can be told apart. Each is then a scalar diffusion problem."""
    K = blocks.K
    labels = connected_regions(parts(K)) if facts.is_m_matrix else find_directions(K, blocks.G)
    if labels is not None:
        groups = np.flatnonzero(np.bincount(labels) > len(labels) // 8)
        # Stray unknowns go with the first direction.
        labels = (
            np.select([labels == group for group in groups[1:]], range(1, len(groups))) if len(groups) > 1 else None
        )
    if labels is None:
        whole = system.inverse_for(K, hints=blocks.hints)
        return whole, whole.description
    directions = [np.flatnonzero(labels == label) for label in range(labels.max() + 1)]
    inverses = [(compact(rows), system.inverse_for(submatrix(K, rows, rows))) for rows in directions]
    return ByBlocks(inverses, overlap=system.thread_safe), inverses[0][1].description


def _calibrated(blocks: _Blocks, velocity: LinearOperator, estimate: LinearOperator) -> LinearOperator:
    """Return the estimate of S⁻¹, with the factor that suits a random pressure."""
    sizes = np.sqrt(np.abs(blocks.laplacian.diagonal())) + 1e-300
    pressure = estimate @ (source := np.random.default_rng(0).standard_normal(len(sizes)) * sizes)
    image = blocks.B @ (velocity @ (blocks.G @ pressure)) + blocks.C @ pressure
    return estimate * (-(pressure @ source) / (pressure @ image))


def _with_level(blocks: _Blocks, velocity: LinearOperator, estimate: LinearOperator) -> LinearOperator:
    """Solve for the constant too. It is nearly a null vector of S if one pressure was removed to fix the level."""
    ones = np.ones((blocks.G.shape[1], 1))
    push = blocks.G @ ones[:, 0]
    if not 0 < np.count_nonzero(np.abs(push) > 1e-9 * np.abs(blocks.G.data).max()) <= _MOST_BESIDE_A_PIN:
        return estimate
    energy = (blocks.B @ (velocity @ push)).sum() + blocks.C.sum()
    return estimate + aslinearoperator(ones) @ aslinearoperator(ones.T / -energy) if energy > 0 else estimate


def _parts(system: LinearSystem, blocks: _Blocks) -> tuple[LinearOperator, LinearOperator, str]:
    """Estimates of K⁻¹ and of −S⁻¹, and their description."""
    K, L = blocks.K, blocks.laplacian
    K.sort_indices()
    facts = Facts(SparseOperator(K))
    if np.median(np.abs(facts.relative_sums)) > _NOTABLE_SUM and _converges_quickly(K, sweeps := relaxation(K)):
        poisson = system.inverse_for(grounded(L))
        return sweeps, -poisson, f"velocity by Gauss–Seidel, pressure by {poisson.description}"
    velocity, how = _for_viscous_flow(system, blocks, facts)
    if facts.symmetric and not (facts.is_m_matrix and np.median(facts.relative_sums) > _NOTABLE_SUM):
        # For steady Stokes flow, S is like the pressure's mass matrix over the viscosity.
        estimate = Scaling(1 / np.where(L.diagonal() == 0, 1, L.diagonal()))
        estimate = _with_level(blocks, velocity, _calibrated(blocks, velocity, estimate))
        return velocity, estimate, f"velocity by {how}, pressure by its diagonal"
    poisson = system.inverse_for(grounded(L))
    commuted = Times(scaled(blocks.B, np.ones(L.shape[0]), blocks.lumped)) @ Times(K) @ Times(blocks.flow)
    estimate = poisson @ (commuted + Times(blocks.C)) @ poisson
    return velocity, -estimate, f"velocity by {how}, pressure by the least-squares commutator"


class SaddlePoint(BlockMethod):
    name = "saddle_point"
    block_entries = 2

    def unmet_need(self, system: LinearSystem) -> str | None:
        return "A is no real saddle-point system" if system.facts.saddle_point is None else None

    def setup(self, system: LinearSystem) -> Composed:
        A, is_multiplier = system.matrix, system.facts.saddle_point
        assert is_multiplier is not None
        u, p = np.flatnonzero(~is_multiplier), np.flatnonzero(is_multiplier)
        blocks = _Blocks(
            submatrix(A, u, u), submatrix(A, u, p), submatrix(A, p, u), -submatrix(A, p, p), system.hints.among(u)
        )
        velocity, pressure, description = _parts(system, blocks)
        return Composed(ByBlocks([(compact(p), pressure), (compact(u), velocity)], Times(blocks.G)), description)
