"""The cycle over algebraic coarse spaces, with one sweep of hybrid Gauss–Seidel each way."""

import copy
import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, cast

import numpy as np
import scipy.sparse

from fns.errors import Unsuitable
from fns.kernels import pages
from fns.kernels.compiling import Array
from fns.kernels.sparse import Matrix, Parts, diagonal_of, parts, product, work_of
from fns.kernels.sparse_products import galerkin_product, submatrix, transposed
from fns.kernels.threads import for_each, workers
from fns.operators.operator import MOST_FIELDS
from fns.preconditioners.direct.banded import ReorderedBand
from fns.preconditioners.direct.factors import Factored, largest_factored, symmetric_factors
from fns.preconditioners.inverse import Inverse
from fns.preconditioners.linear_system import NOT_ON_THE_CPU, LinearSystem
from fns.preconditioners.multigrid.cycle import KCycle
from fns.preconditioners.multigrid.kernels import lane_sweeps, sparse_sweeps
from fns.preconditioners.multigrid.kernels.sparse_sweeps import Block, Links, Triangle

BLOCK_SHARE = 0.6
_LARGEST_DIRECT, _ALWAYS_DIRECT = 6000, 64
# A level that keeps more than this share of the unknowns is not worth making.
_MOST_KEPT = 0.85
_WIDEST_SINGLE_CONTRAST, _LEAST_DOMINANCE = 1e6, 0.05
# A numbering is scattered if this share of the entries couples unknowns that are this share of a block apart.
_SCATTERED, _FAR = 0.1, 0.25
# Entries that happen to cancel come and go, up to this share.
_SAME_PATTERN = 0.25


class Interpolated:
    """The coarse space that the columns of P span. `mass` is the diagonal of `matrix` without cancellation."""

    name: str
    # How much work the coarsest level's direct solve may take, in units of the finest level's entries.
    direct_share = 0.1
    # Whether a V-cycle would lose too much from level to level.
    needs_k_cycle = False
    # A level with up to this share of the finest one's unknowns may get a sparse LU.
    factored_share = 0.0
    # Whether P follows from the pattern alone, and so serves for any new values.
    ignores_values = False

    def __init__(self, A: Matrix, mass: Array, P: Matrix, R: Matrix | None = None) -> None:
        self.prolongation, self.restriction = P, transposed(P.conj() if P.dtype.kind == "c" else P) if R is None else R
        self.matrix = galerkin_product(self.restriction, A, P)
        starts, columns, weights = parts(self.restriction)
        self.mass = product((starts, columns, np.square(np.abs(weights))), mass) + 1e-300

    def coarser(self) -> "Interpolated":
        raise NotImplementedError


class _Again(Interpolated):
    """The coarse spaces of an earlier matrix with the same pattern."""

    def __init__(self, A: Matrix, mass: Array, spaces: list[Interpolated]) -> None:
        earlier, *self._below = spaces
        for setting in ("name", "direct_share", "needs_k_cycle", "factored_share", "ignores_values"):
            setattr(self, setting, getattr(earlier, setting))
        super().__init__(A, mass, earlier.prolongation, earlier.restriction)

    def coarser(self) -> Interpolated:
        if not self._below:
            raise Unsuitable("the pattern of A has changed")
        return _Again(self.matrix, self.mass, self._below)


def _in_type(A: Matrix, dtype: Any, factor: float) -> Parts:
    starts, columns, values = parts(A)
    narrow = dtype if values.dtype.kind == "c" else np.finfo(dtype).dtype
    return starts, columns, np.multiply(values, factor, out=pages.empty(len(values), narrow), casting="same_kind")


def _turned(triangle: Triangle, step: int) -> Triangle:
    size, signed = len(triangle.near), np.int64
    far = Matrix((triangle.values, triangle.columns.astype(signed), triangle.starts.astype(signed)), (size, size))
    far = far.conj().T.tocsr()
    starts, columns = far.indptr.astype(triangle.starts.dtype), far.indices.astype(np.uint32)
    return Triangle(np.roll(triangle.near, step).conj(), starts, columns, far.data)


def _sweeps(x: Array) -> Any:
    return sparse_sweeps if x.ndim == 1 else lane_sweeps


@dataclass(frozen=True)
class _Level:
    """`minus_prolongation` has that sign because the product kernel subtracts."""

    blocks: list[tuple[slice, Block]]
    links: list[Links]
    work: int
    restriction: Parts | None
    minus_prolongation: Parts | None

    @staticmethod
    def of(A: Matrix, mass: Array, below: Interpolated | None, dtype: Any) -> "_Level":
        work, size = 2 * work_of(parts(A)), A.shape[0]
        edges = np.unique([0, *np.searchsorted(A.indptr, np.linspace(0, A.nnz, workers(work) + 1)[1:-1]), size])
        rows = [slice(first, last) for first, last in zip(edges[:-1].tolist(), edges[1:].tolist(), strict=True)]
        made = for_each(lambda own: sparse_sweeps.block_of(parts(A), mass, own.start, own.stop, dtype), rows, work)
        blocks, links = zip(*made, strict=True)
        down, up = (
            (None, None)
            if below is None
            else (_in_type(below.restriction, dtype, 1), _in_type(below.prolongation, dtype, -1))
        )
        return _Level(list(zip(rows, blocks, strict=True)), [own for own in links if len(own.rows)], work, down, up)

    def _add_links(self, sign: float, x: Array, out: Array) -> None:
        entries = sum(len(links.rows) for links in self.links)
        for_each(lambda links: _sweeps(x).add_links(links, sign, x, out), self.links, 2 * entries)

    def down(self, b: Array) -> tuple[Array, Array | None]:
        x, r = pages.empty((2, *b.shape), b.dtype)
        for_each(lambda own: _sweeps(x).forward(own[1], b[own[0]], x[own[0]], r[own[0]]), self.blocks, self.work)
        if self.restriction is None:
            return x, None
        self._add_links(-1.0, x, r)
        return x, product(self.restriction, r)

    def up(self, b: Array, x: Array, e: Array | None, with_product: bool) -> tuple[Array, Array]:
        if self.minus_prolongation is not None and e is not None:
            product(self.minus_prolongation, e, x, out=x)
        rest = pages.copy(b)
        self._add_links(-1.0, x, rest)
        for_each(lambda own: _sweeps(x).backward(own[1], rest[own[0]], x[own[0]], with_product), self.blocks, self.work)
        if with_product:
            self._add_links(1.0, x, rest)
        return x, rest

    def adjoint(self) -> "_Level":
        blocks = [
            (rows, Block(_turned(block.upper, 1), block.inverse.conj(), _turned(block.lower, -1)))
            for rows, block in self.blocks
        ]
        # As one list, because transposed links of several blocks can meet in a row.
        links = [np.concatenate(part) for part in zip(*self.links, strict=True)]
        turned = [Links(links[1], links[0], links[2].conj())] if links else []
        return _Level(blocks, turned, self.work, self.restriction, self.minus_prolongation)


def _factored(A: Matrix, mass: Array, singular: bool) -> Inverse:
    # Coarse functions that a support has cut can be dependent.
    shifted = Matrix(A + scipy.sparse.diags_array((1e-9 if singular else 1e-12) * mass))
    shifted.sort_indices()
    return Factored(symmetric_factors(shifted), slice(None))


class AlgebraicCycle(KCycle):
    """`first` is the coarse space of A, if any. The cycle works in `dtype`, or else in A's own."""

    def __init__(
        self, A: Matrix, first: Interpolated | None, hermitian: bool, singular: bool, linear: bool, dtype: Any = None
    ) -> None:
        levels: list[_Level] = []
        dtype, twice = dtype or A.dtype, set()
        space, mass, budget, coarsest = first, np.abs(diagonal_of(parts(A))), A.nnz, cast(Inverse | None, None)
        finest, self._spaces, self._entries = A.shape[0], list[Interpolated](), A.nnz
        while coarsest is None:
            if space is None or not 0 < (size := space.matrix.shape[0]) < _MOST_KEPT * A.shape[0]:
                levels.append(_Level.of(A, mass, None, dtype))
                break
            levels.append(_Level.of(A, mass, space, dtype))
            twice |= {len(levels)} if space.needs_k_cycle else set()
            A, mass = space.matrix, space.mass
            if space.ignores_values:
                self._spaces.append(kept := copy.copy(space))
                del kept.matrix
            # A band is about √(entries) wide, and the solve runs once for each visit to this level.
            work = size * (60 + A.nnz**0.5) * 2 ** len(twice - {len(levels)})
            if size <= _ALWAYS_DIRECT or (size <= _LARGEST_DIRECT and work <= space.direct_share * budget):
                coarsest = ReorderedBand(A, np.maximum(np.abs(A.diagonal()), 1e-3 * mass), 1e-9 if singular else 1e-13)
            elif hermitian and A.dtype.kind != "c" and size <= min(largest_factored(), space.factored_share * finest):
                coarsest = _factored(A, mass, singular)
            else:
                space = space.coarser()
        super().__init__(levels, coarsest, hermitian, linear, dtype, frozenset(twice))
        self.description = f"{first.name} on {len(levels) + (coarsest is not None)} levels, " if first else ""
        self.description += "Gauss–Seidel"

    def refreshed(self, system: LinearSystem, order: Array | None = None) -> Inverse | None:
        A = system.matrix if order is None else submatrix(system.matrix, order, order)
        if len(self._spaces) < len(self.cycle.levels) or abs(A.nnz - self._entries) > _SAME_PATTERN * A.nnz:
            return None
        space = _Again(A, np.abs(diagonal_of(parts(A))), self._spaces)
        return AlgebraicCycle(A, space, system.symmetric, system.singular, system.linear, _work_type(system))


def _work_type(system: LinearSystem) -> type:
    if system.linear or system.facts.contrast > _WIDEST_SINGLE_CONTRAST:
        return np.float64 if system.facts.real else np.complex128
    return np.float32 if system.facts.real else np.complex64


class Reordered(Inverse):
    """From the inverse of A[order][:, order]."""

    def __init__(self, inverse: Inverse, order: Array) -> None:
        self._inverse, self._order, self._back = inverse, order, np.empty_like(order)
        self._back[order] = np.arange(len(order))
        self.description = inverse.description

    def apply(self, r: Array) -> Array:
        return self._around(self._inverse.apply, r)

    def _around(self, apply: Callable[[Array], Array], r: Array) -> Array:
        return apply(r.take(self._order, 0, mode="clip")).take(self._back, 0, mode="clip")

    def for_lanes(self) -> tuple[Callable[[Array], Array], type]:
        apply, dtype = self._inverse.for_lanes()
        return functools.partial(self._around, apply), dtype

    def refreshed(self, system: LinearSystem) -> Inverse | None:
        cycle = cast(AlgebraicCycle, self._inverse).refreshed(system, self._order)
        return cycle and Reordered(cycle, self._order)

    def adjoint(self) -> "Reordered":
        other = copy.copy(self)
        other._inverse = self._inverse.adjoint()
        return other


def why_not_relaxed(system: LinearSystem) -> str | None:
    """The reason for which Gauss–Seidel would not leave an error that is locally constant."""
    facts = system.facts
    if not system.on_host:
        return NOT_ON_THE_CPU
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


def in_local_order(
    system: LinearSystem, first: Callable[[Matrix, Array, Array | slice], Interpolated], A: Matrix | None = None
) -> Inverse:
    """The cycle for the system's matrix or for A, renumbered if blocks of rows would not be parts of the domain.

    `first` gives the coarse space from the matrix, the sizes of its diagonal, and the order that it is now in.
    """
    A = system.matrix if A is None else A
    order = _local_order(system) if _is_scattered(A) else None
    A = A if order is None else submatrix(A, order, order)
    space = first(A, np.abs(diagonal_of(parts(A))), slice(None) if order is None else order)
    cycle = AlgebraicCycle(A, space, system.symmetric, system.singular, system.linear, _work_type(system))
    return cycle if order is None else Reordered(cycle, order)
