"""The symbolic analysis of a direct solve: its work and its memory, before any number is factored."""

import functools
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple, Protocol

import numpy as np

from fns.errors import Unsuitable
from fns.kernels.sparse import Matrix, from_parts
from fns.kernels.sparse_products import scaled
from fns.operators.sparse import SparseOperator
from fns.preconditioners.direct import superlu
from fns.preconditioners.direct.cholmod import Cholmod
from fns.preconditioners.direct.column_counts import column_counts
from fns.preconditioners.direct.pardiso import Pardiso, Structure
from fns.preconditioners.direct.scaling import equilibrating_scales, power_of_two, regularised, scaled_upper_triangle
from fns.preconditioners.direct.sparse_lu import BackedLU, SparseLU, by_superlu
from fns.preconditioners.work import Effort, Work
from fns.runtime.compiling import SMALL, Array, host
from fns.runtime.memory import memory_limit
from fns.structure.facts import Facts

_INDEX_BYTES = 3  # what SuperLU stores beside each value, on average
_SUPERNODE_PADDING = 1.5  # an allowance for the zeros that CHOLMOD stores in its supernodes
_WITH_ROW_EXCHANGES = 2  # SuperLU's default, COLAMD with partial pivoting, fills in this many times as much
_PER_UNKNOWN = 15  # ordering one unknown takes as long as this many entries
_DISSECTION_FACTOR = 4  # nested dissection takes this many times as long as minimum degree
_WORTH_DISSECTING = 20_000  # with more flops than this per ordered entry, halving them pays for that
_SHIFT = 1e-5  # of a multiplier's Schur complement: what single-precision factors take from its diagonal
IN_SINGLE = 0.55  # the share of the time for factoring in double precision that it takes in single


class Request(NamedTuple):
    """What is to be factored, and how. The facts, the row scale and the multipliers only serve speed."""

    A: SparseOperator
    facts: Facts
    ordering: str | None = None
    is_single: bool = False
    row_scale: Array | None = None  # it may make A symmetric, so that one triangle serves
    is_multiplier: Array | None = None

    @property
    def dtype(self) -> np.dtype[Any]:
        dtype = self.A.matrix.dtype
        return np.dtype(np.complex64 if dtype.kind == "c" else np.float32) if self.is_single else dtype


class Analysis(Protocol):
    effort: Effort
    bytes: float

    def factor(self) -> SparseLU: ...


def room_for_factors() -> float:
    """Return the bytes that factors may take: half of what the process may use."""
    return 2 * memory_limit()


def beyond_memory(needed: float) -> str | None:
    if needed <= (room := room_for_factors()):
        return None
    sizes = f"they need about {needed / 2**30:.3g} GiB, and may take {room / 2**30:.3g} GiB, half of the memory"
    return f"the factors of a direct solve (SuperLU or PARDISO) would not fit in memory: {sizes}"


def starts_by_minimum_degree(facts: Facts) -> bool:
    """Dense constraint rows make that ordering slow."""
    return facts.planar and facts.constraints is None


def ordering_work(facts: Facts, minimum_degree: bool) -> float:
    return (facts.A.entries + _PER_UNKNOWN * facts.A.unknowns) * (1 if minimum_degree else _DISSECTION_FACTOR)


class SuperLUAnalysis:
    """The analysis for SuperLU. It counts by nested dissection, because SciPy hides SuperLU's own orderings."""

    def __init__(self, request: Request) -> None:
        A, facts, ordering = request.A.matrix, request.facts, request.ordering
        is_dissected = superlu.suits_dissection(facts) if ordering is None else ordering == "nested_dissection"
        self._request, self._order, self._options = request, None, superlu.options_for(facts, is_dissected)
        # So small a matrix fits, and its count is not worth compiling for.
        counts = np.full(A.shape[0], facts.front / 2)
        if is_dissected or A.shape[0] > SMALL:
            pattern = superlu.symmetric_pattern(A)
            order = superlu.dissection_of(A, pattern, facts.constraints)
            counts = column_counts(pattern.indptr, pattern.indices, order, np.argsort(order)).astype(float)
            self._order = order if is_dissected else None
        if not self._options:  # SuperLU's defaults
            counts *= _WITH_ROW_EXCHANGES
        entries = 2 * float(counts.sum())
        factoring = Work(filled=entries, serial_flops=2 * float(counts @ counts))
        self.effort = Effort(factoring * (IN_SINGLE if request.is_single else 1), Work(streamed=entries))
        self.bytes = entries * (request.dtype.itemsize + _INDEX_BYTES)

    def factor(self) -> SparseLU:
        A, constraints = self._request.A.matrix, self._request.facts.constraints
        rows, columns = equilibrating_scales(A)
        if constraints is not None:
            # Elimination sums up a dense row. It must stay too small to be a pivot, or it would fill every other row.
            rows[constraints] /= 2.0 ** A.shape[0].bit_length()
        return by_superlu(A, (rows, columns), self._order, self._options, self._request.dtype)


def _by_superlu_after_all(request: Request) -> SparseLU:
    analysis = SuperLUAnalysis(request._replace(ordering=None))
    if reason := beyond_memory(analysis.bytes):
        raise Unsuitable(reason)
    return analysis.factor()


def _backed(request: Request, factor: Callable[[], Pardiso | Cholmod], rows: Array, columns: Array) -> SparseLU:
    """Return what `factor` makes, with SuperLU behind it, or SuperLU's factors if it fails."""
    backup = functools.cache(functools.partial(_by_superlu_after_all, request))
    with suppress(Unsuitable):
        return BackedLU(request.A.matrix, factor(), rows, columns, backup)
    return backup()


class CholmodAnalysis(SuperLUAnalysis):
    """The analysis for CHOLMOD, which has one triangle where SuperLU has two, and does its flops in the BLAS."""

    def __init__(self, request: Request) -> None:
        super().__init__(request)
        both = self.effort.setup
        self.effort = Effort(Work(filled=both.filled / 2, flops=both.serial_flops / 2), self.effort.iteration)
        self.bytes = _SUPERNODE_PADDING * both.filled / 2 * request.dtype.itemsize

    def factor(self) -> SparseLU:
        A = self._request.A
        scale = 1 / power_of_two(np.sqrt(np.abs(host(A.diagonal[0]))))
        upper = scaled_upper_triangle(A.matrix, scale, scale)
        return _backed(self._request, lambda: Cholmod(upper, self._order), scale, scale)


class _ForPardiso(NamedTuple):
    """What PARDISO is given. `matrix` is diag(rows) · A · diag(columns), or its upper triangle."""

    matrix: Matrix
    rows: Array
    columns: Array
    structure: Structure
    matching: bool


def _unsymmetric_for_pardiso(A: Matrix, is_single: bool) -> _ForPardiso:
    """PARDISO scales and matches such a matrix itself. It need only be brought into the range of single precision."""
    if not is_single:
        return _ForPardiso(A, np.ones(A.shape[0]), np.ones(A.shape[0]), Structure.GENERAL, matching=True)
    rows, columns = equilibrating_scales(A)
    return _ForPardiso(scaled(A, rows, columns), rows, columns, Structure.GENERAL, matching=True)


def _for_pardiso(request: Request) -> _ForPardiso:
    given, ones = request.A.for_many_products(), np.ones(request.A.unknowns)
    balanced = given if request.row_scale is None else SparseOperator(scaled(given.matrix, request.row_scale, ones))
    is_symmetric = balanced.nearly_hermitian or balanced.is_symmetric
    if request.is_single and request.is_multiplier is not None:
        # Matching can take longer than single-precision factors do, and a regularised saddle point needs none.
        (matrix, sizes), matching = regularised(balanced.matrix, request.is_multiplier, _SHIFT), False
    elif is_symmetric:
        matrix, sizes = balanced.matrix, np.abs(host(balanced.diagonal[0]))
        matching = not request.facts.pivots_on_diagonal
    else:
        return _unsymmetric_for_pardiso(given.matrix, request.is_single)
    columns = 1 / power_of_two(np.sqrt(sizes))
    rows = columns if request.row_scale is None else request.row_scale * columns
    if not is_symmetric:
        return _ForPardiso(scaled(matrix, columns, columns), rows, columns, Structure.GENERAL, matching)
    structure = Structure.HERMITIAN if balanced.nearly_hermitian else Structure.SYMMETRIC
    return _ForPardiso(scaled_upper_triangle(matrix, columns, columns), rows, columns, structure, matching)


class PardisoAnalysis:
    def __init__(self, request: Request) -> None:
        facts, ordering = request.facts, request.ordering
        matrix, self._rows, self._columns, structure, matching = _for_pardiso(request)
        matrix = from_parts(matrix.indptr, matrix.indices, matrix.data.astype(request.dtype, copy=False))
        minimum_degree = starts_by_minimum_degree(facts) if ordering is None else ordering == "minimum_degree"
        solver = Pardiso(matrix, structure, minimum_degree, matching)
        if ordering is None and minimum_degree and solver.flops > _WORTH_DISSECTING * ordering_work(facts, True):
            solver = Pardiso(matrix, structure, False, matching)
        self._request, self._solver, self.bytes = request, solver, solver.bytes
        # PARDISO counts real operations, of which a complex one takes four.
        factoring = Work(filled=solver.entries, flops=solver.flops if facts.real else solver.flops / 4)
        self.effort = Effort(factoring * (IN_SINGLE if request.is_single else 1), Work(streamed=2 * solver.entries))

    def factor(self) -> SparseLU:
        return _backed(self._request, self._solver.factored, self._rows, self._columns)
