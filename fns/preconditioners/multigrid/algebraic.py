"""The cycle over algebraic coarse spaces: how deep it goes, in which order and in which precision."""

import copy
import itertools
from collections.abc import Callable
from dataclasses import replace
from typing import Any, ClassVar, cast

import numpy as np
import scipy.sparse
import torch

from fns.kernels.slices import Layout
from fns.kernels.sparse import Matrix, diagonal_of, parts, work_of
from fns.kernels.sparse_products import submatrix
from fns.kernels.vectors import norm
from fns.operators.operator import MOST_FIELDS
from fns.preconditioners.direct.banded import ReorderedBand
from fns.preconditioners.direct.factors import Factored, largest_factored, symmetric_factors
from fns.preconditioners.inverse import Inverse
from fns.preconditioners.linear_system import LinearSystem
from fns.preconditioners.method import Method
from fns.preconditioners.multigrid.coarse_space import Again, Interpolated
from fns.preconditioners.multigrid.cycle import KCycle, worth_two_visits
from fns.preconditioners.multigrid.sliced_system import SlicedSystem
from fns.preconditioners.multigrid.stack import SlicedLevel, Stack, layout_for
from fns.preconditioners.work import Effort, amg_effort
from fns.runtime.compiling import Array, host
from fns.runtime.threads import workers

_LARGEST_BANDED = 6000  # the most unknowns of a coarsest level that gets a banded LU
_ALWAYS_BANDED = 64  # a level of this many unknowns is never coarsened
_MOST_KEPT = 0.85  # a level that keeps a larger share of the unknowns is not worth making
_LEAST_DOMINANCE = 0.05  # Gauss–Seidel diverges on an unsymmetric row whose diagonal has a smaller share
_WORK_OF_A_VISIT = 30_000  # what Python spends on a visit of the K-cycle, however small the level
# The widest range of the diagonal for single precision. CG minimises the energy, in which rounding counts squared.
_WIDEST_SINGLE_CONTRAST = {"cg": 1e10, "fgmres": 1e6}
_FAR = 0.25  # two unknowns are far apart if this share of a thread's block lies between them
_SCATTERED = 0.1  # a numbering is scattered if this share of the entries couples such unknowns
_UNEVEN = 1.8  # rows are sorted if the longest are this many times the typical one
_WINDOW = 1536  # rows; a longer window would scatter neighbours beyond the cache
CYCLE: dict[str, Any] = {"meaning": "K takes two Krylov steps on coarse levels", "choices": ("V", "K")}


def _factored(A: Matrix, mass: Array, singular: bool, dtype: Any) -> Inverse:
    # Coarse functions that a support has cut can be dependent, and would blow up the rounding of the cycle.
    is_rough = singular or np.finfo(dtype).bits < 64
    shifted = Matrix(A + scipy.sparse.diags_array((1e-9 if is_rough else 1e-12) * mass))
    shifted.sort_indices()
    return Factored(symmetric_factors(shifted), slice(None))


class _Placed(Inverse):
    """The coarsest level's inverse, for vectors in a layout."""

    def __init__(self, inverse: Inverse, layout: Layout) -> None:
        self._inverse, self._layout = inverse, layout

    def apply(self, r: Array) -> Array:
        b, x = r[self._layout.places], np.zeros_like(r)
        solve = self._inverse.apply
        x[self._layout.places] = solve(b) if r.ndim == 1 else np.stack([solve(column.copy()) for column in b.T], 1)
        return x

    def adjoint(self) -> "_Placed":
        return _Placed(self._inverse.adjoint(), self._layout)


class AlgebraicCycle(KCycle):
    """The cycle of AMG. `first` is the coarse space of A, if any. It works in `dtype`, or else in A's own.

    With an `order`, A is B[order][:, order], and this is the inverse of B.
    """

    def __init__(
        self,
        A: Matrix,
        first: Interpolated | None,
        hermitian: bool,
        singular: bool,
        linear: bool,
        dtype: Any = None,
        order: Array | None = None,
    ) -> None:
        levels, works, entries, twice = list[SlicedLevel](), list[int](), list[int](), set[int]()
        dtype, layout = dtype or A.dtype, layout_for(A)
        mass = np.abs(diagonal_of(parts(A))) if first is None else first.finer_mass
        space, budget, coarsest = first, A.nnz, cast(Inverse | None, None)
        finest, self._spaces, self._order = A.shape[0], list[Interpolated](), order
        while coarsest is None:
            works.append(work_of(parts(A)))
            entries.append(A.nnz)
            if space is None or not 0 < (size := space.matrix.shape[0]) < _MOST_KEPT * A.shape[0]:
                levels.append(SlicedLevel.of(A, mass, layout, dtype))
                break
            below = layout_for(space.matrix)
            levels.append(SlicedLevel.of(A, mass, layout, dtype, (below, space.restriction, space.prolongation)))
            twice |= {len(levels)} if space.needs_k_cycle else set()
            A, mass, layout = space.matrix, space.mass, below
            if space.ignores_values:
                self._spaces.append(kept := copy.copy(space))
                del kept.matrix, kept.finer_mass
            # A band is about √(entries) wide, and the solve runs once for each visit to this level.
            work = size * (60 + A.nnz**0.5) * 2 ** len(twice - {len(levels)})
            if size <= _ALWAYS_BANDED or (size <= _LARGEST_BANDED and work <= space.direct_share * budget):
                coarsest = ReorderedBand(A, np.maximum(np.abs(A.diagonal()), 1e-3 * mass), 1e-9 if singular else 1e-13)
            elif hermitian and A.dtype.kind != "c" and size <= min(largest_factored(), space.factored_share * finest):
                coarsest = _factored(A, mass, singular, dtype)
            else:
                space = space.coarser()
        cuts = [0, *sorted(twice & worth_two_visits(works, _WORK_OF_A_VISIT)), len(levels)]
        visits = [2 ** sum(0 < cut <= depth for cut in cuts[:-1]) for depth in range(len(levels))]
        self.work = amg_effort(float(np.dot(visits, entries))).iteration
        band = coarsest.placed(layout.places) if isinstance(coarsest, ReorderedBand) else None
        self._depth, self._layout = len(levels), levels[0].layout
        groups = [levels[top:end] for top, end in itertools.pairwise(cuts)]
        levels.clear()
        stacks = [Stack(group, band if group is groups[-1] else None) for group in groups]
        accelerated = frozenset(range(1, len(stacks)))
        super().__init__(stacks, coarsest and _Placed(coarsest, layout), accelerated, hermitian, linear, dtype)
        if order is not None:
            self._layout = replace(self._layout, places=np.empty_like(self._layout.places))
            self._layout.places[order] = stacks[0].layout.places
        self.description = f"{first.name} on {self._depth + (coarsest is not None)} levels, " if first else ""
        self.description += "Gauss–Seidel"

    def apply(self, r: Array) -> Array:
        return self._around(self.cycle.visit, r)

    def apply_twice(self, r: Array) -> Array:
        """Apply it with two Krylov steps on the finest level too."""
        return self._around(self.cycle.twice, r)

    def _around(self, visit: Callable[[Array], Array], r: Array) -> Array:
        size = 1.0 if r.dtype == self._dtype else norm(torch.from_numpy(r)) or 1.0  # keeps it far from underflow
        return self._layout.leave(visit(self._layout.enter(r, 1 / size, self._dtype)), size, r.dtype)

    def serve_cg(self, A: Matrix) -> None:
        """Run CG for A, which is real and in the order of the first level, in that level's layout."""
        self.own_cg = SlicedSystem(A, self.cycle, self._layout, self._dtype)

    def adjoint(self) -> "AlgebraicCycle":
        other = cast(AlgebraicCycle, super().adjoint())
        other.own_cg = None
        return other

    def refreshed(self, system: LinearSystem) -> Inverse | None:
        if len(self._spaces) < self._depth:
            return None
        A = system.facts.A.sparse.without_zeros
        A = A if self._order is None else submatrix(A, self._order, self._order)
        return _cycle_for(system, A, Again(A, np.abs(diagonal_of(parts(A))), self._spaces), self._order)


def _cycle_for(system: LinearSystem, A: Matrix, space: Interpolated, order: Array | None) -> AlgebraicCycle:
    cycle = AlgebraicCycle(A, space, system.symmetric, system.singular, system.linear, _work_type(system), order)
    if system.symmetric and system.facts.real:
        cycle.serve_cg(A)
    return cycle


def _work_type(system: LinearSystem) -> type:
    if system.linear or system.facts.contrast > _WIDEST_SINGLE_CONTRAST[system.krylov]:
        return np.float64 if system.facts.real else np.complex128
    return np.float32 if system.facts.real else np.complex64


class AlgebraicMultigrid(Method):
    """What all kinds of AMG share."""

    symmetric = True
    block_share: ClassVar[float | None] = 0.6
    # The usual entries on all levels, over those of A.
    operator_complexity: ClassVar[float]

    def effort(self, system: LinearSystem) -> Effort:
        return amg_effort(self.operator_complexity * system.entries)


def why_not_relaxed(system: LinearSystem) -> str | None:
    """Say why Gauss–Seidel would not leave an error that is locally constant."""
    facts = system.facts
    if facts.oscillatory or not facts.positive_diagonal:
        return "A is indefinite, as for waves" if facts.oscillatory else "the diagonal is not positive"
    if facts.constraints is not None:
        return "A has constraint rows"
    if system.hints.gradient is not None or facts.yee_grid is not None:
        return "A is a curl–curl operator"
    if not facts.symmetric and facts.dominance <= _LEAST_DOMINANCE:
        return "the diagonal is too small for Gauss–Seidel"
    return None


def _is_scattered(A: Matrix) -> bool:
    entries = np.arange(0, A.nnz, A.nnz // 2048 | 1)
    rows = np.searchsorted(A.indptr, entries, "right") - 1
    block = A.shape[0] / max(workers(2 * work_of(parts(A))), 2)
    return bool((np.abs(A.indices[entries] - rows) > _FAR * block).mean() > _SCATTERED)


def _local_order(system: LinearSystem) -> Array:
    """Stacked fields on a grid are interleaved, which keeps its lines whole."""
    if system.grid is not None and system.grid[0] <= MOST_FIELDS:
        return np.arange(system.unknowns).reshape(system.grid[0], -1).T.ravel()
    return system.facts.search.order


def _by_row_length(A: Matrix, order: Array) -> Array:
    """Where vertices and edges have rows of very different lengths, sort them within windows (SELL-C-σ).

    A slice is as wide as its longest row, so this saves memory, and as much of the time of a sweep.
    """
    lengths = np.diff(A.indptr)[order]
    typical, longest = np.quantile(lengths[:: len(order) // 4096 | 1], [0.5, 0.95])
    if longest < _UNEVEN * typical:
        return order
    run, place = np.divmod(np.arange(len(order)), layout_for(A).depth)
    return order[np.lexsort((lengths, place // _WINDOW, run))]


def in_local_order(
    system: LinearSystem, first: Callable[[Matrix, Array, Array | slice], Interpolated], A: Matrix | None = None
) -> Inverse:
    """Return the cycle for the system's matrix or for A, renumbered if blocks of rows would not be parts of the domain.

    A may differ from the system's matrix only if that is unsymmetric. `first` gives the coarse space from the matrix,
    the sizes of its diagonal, and the order that it is now in.
    """
    diagonal = host(system.facts.A.sparse.diagonal[0]) if A is None else diagonal_of(parts(A))
    A = system.facts.A.sparse.without_zeros if A is None else A
    if not _is_scattered(A):
        return _cycle_for(system, A, first(A, np.abs(diagonal), slice(None)), None)
    order = _local_order(system)
    order = _by_row_length(A, order) if system.symmetric else order
    A = submatrix(A, order, order)
    return _cycle_for(system, A, first(A, np.abs(diagonal[order]), order), order)
