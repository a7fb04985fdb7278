"""The symbolic analysis of a direct solve: its work and its memory, before any number is factored."""

import functools
from contextlib import suppress
from typing import Protocol

import numpy as np

from fns.errors import Unsuitable
from fns.kernels.sparse import Matrix
from fns.kernels.sparse_products import scaled
from fns.operators.sparse import SparseOperator
from fns.preconditioners.direct import superlu
from fns.preconditioners.direct.column_counts import column_counts
from fns.preconditioners.direct.pardiso import Pardiso, Structure
from fns.preconditioners.direct.scaling import power_of_two, scaled_upper_triangle
from fns.preconditioners.direct.sparse_lu import PardisoLU, SparseLU, by_superlu
from fns.preconditioners.work import Effort, Work
from fns.runtime.compiling import SMALL, Array, host
from fns.structure.facts import Facts

_INDEX_BYTES = 3  # what SuperLU stores beside each value, on average
_PER_UNKNOWN = 15  # ordering one unknown takes as long as this many entries
_DISSECTION_FACTOR = 4  # nested dissection takes this many times as long as minimum degree
_MATCHING_FACTOR = 2  # for a saddle point, where pivots must be brought to the diagonal first
_WORTH_DISSECTING = 20_000  # with more flops than this per ordered entry, halving them pays for that


def starts_by_minimum_degree(facts: Facts) -> bool:
    """Dense constraint rows make that ordering slow."""
    return facts.planar and facts.constraints is None


def ordering_work(facts: Facts, minimum_degree: bool) -> float:
    work = (facts.A.entries + _PER_UNKNOWN * facts.A.points) * (1 if minimum_degree else _DISSECTION_FACTOR)
    return work if facts.saddle_point is None else _MATCHING_FACTOR * work


class Analysis(Protocol):
    effort: Effort
    bytes: float

    def factor(self) -> SparseLU: ...


class SuperLUAnalysis:
    """The counts are those of nested dissection. SciPy does not show SuperLU's own orderings before it factors."""

    def __init__(self, A: Matrix, facts: Facts, ordering: str | None) -> None:
        is_dissected = superlu.suits_dissection(facts) if ordering is None else ordering == "nested_dissection"
        self._A, self._order, self._options = A, None, superlu.options_for(facts, is_dissected)
        # So small a matrix fits, and its count is not worth compiling for.
        counts = np.full(A.shape[0], facts.front / 2)
        if is_dissected or A.shape[0] > SMALL:
            pattern = superlu.symmetric_pattern(A)
            order = superlu.dissection_of(A, pattern)
            counts = column_counts(pattern.indptr, pattern.indices, order, np.argsort(order)).astype(float)
            self._order = order if is_dissected else None
        entries = 2 * counts.sum()
        self.effort = Effort(Work(filled=entries, serial_flops=2 * float(counts @ counts)), Work(streamed=entries))
        self.bytes = entries * (A.dtype.itemsize + _INDEX_BYTES)

    def factor(self) -> SparseLU:
        return by_superlu(self._A, self._order, self._options)


def _by_superlu_after_all(A: Matrix, facts: Facts, most_bytes: float) -> SparseLU:
    analysis = SuperLUAnalysis(A, facts, None)
    if reason := beyond_memory(analysis.bytes, most_bytes):
        raise Unsuitable(reason)
    return analysis.factor()


def beyond_memory(needed: float, most_bytes: float) -> str | None:
    if needed <= most_bytes:
        return None
    return f"SuperLU's factors would not fit in memory (about {needed / 2**30:.3g} GiB of {most_bytes / 2**30:.3g})"


class PardisoAnalysis:
    """`row_scale` may make A symmetric, so that one triangle serves."""

    def __init__(
        self, A: SparseOperator, row_scale: Array | None, facts: Facts, ordering: str | None, most_bytes: float
    ) -> None:
        self._A, ones = A.matrix, np.ones(A.points)
        balanced = A if row_scale is None else SparseOperator(scaled(A.matrix, row_scale, ones))
        if balanced.nearly_hermitian or balanced.is_symmetric:
            structure = Structure.HERMITIAN if balanced.nearly_hermitian else Structure.SYMMETRIC
            self._columns = 1 / power_of_two(np.sqrt(np.abs(host(balanced.diagonal[0]))))
            self._rows = self._columns if row_scale is None else row_scale * self._columns
            stored = scaled_upper_triangle(A.matrix, self._rows, self._columns)
        else:
            self._rows, self._columns, stored, structure = ones, ones, A.matrix, Structure.GENERAL
        matching = structure is Structure.GENERAL or not facts.pivots_on_diagonal
        minimum_degree = starts_by_minimum_degree(facts) if ordering is None else ordering == "minimum_degree"
        solver = Pardiso(stored, structure, minimum_degree, matching)
        if ordering is None and minimum_degree and solver.flops > _WORTH_DISSECTING * ordering_work(facts, True):
            solver = Pardiso(stored, structure, False, matching)
        self._solver = solver
        self._backup = functools.cache(functools.partial(_by_superlu_after_all, A.matrix, facts, most_bytes))
        # PARDISO counts real operations, of which a complex one takes four.
        flops = solver.flops if facts.real else solver.flops / 4
        self.effort = Effort(Work(filled=solver.entries, flops=flops), Work(streamed=2 * solver.entries))
        self.bytes = solver.bytes

    def factor(self) -> SparseLU:
        with suppress(Unsuitable):
            return PardisoLU(self._A, self._solver.factored(), self._rows, self._columns, self._backup)
        return self._backup()
