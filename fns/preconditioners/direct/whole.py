"""The user's own A as the direct fallback takes it, so that no misreading of A can cost the answer."""

from contextlib import suppress

from fns.errors import Unsuitable
from fns.kernels.sparse import Matrix
from fns.operators.sparse import SparseOperator
from fns.preconditioners.direct import pardiso
from fns.preconditioners.direct.analysis import Analysis, PardisoAnalysis, SuperLUAnalysis, beyond_memory
from fns.preconditioners.direct.sparse_lu import SparseLU
from fns.runtime.compiling import host
from fns.runtime.concurrency import ProcessLock, cached_property
from fns.runtime.memory import memory_limit
from fns.structure.facts import Facts
from fns.structure.rows import PreparedRows

_FEWEST_IN_A_PLANE = 3500  # for fewer unknowns of a 2D mesh, loading MKL takes longer than SuperLU does


def room_for_factors() -> float:
    """Return the bytes that factors may take: half of what the process may use."""
    return 2 * memory_limit()


def uses_pardiso(facts: Facts) -> bool:
    unknowns = facts.A.points
    is_small = unknowns < pardiso.FEWEST_FOR_PARDISO or (unknowns < _FEWEST_IN_A_PLANE and facts.planar)
    return not is_small and facts.A.entries < 2**31 and pardiso.is_installed()


class WholeMatrix:
    """It is analysed once and factored once, for A and its adjoint. The facts only serve speed."""

    def __init__(self, rows: PreparedRows, facts: Facts) -> None:
        self._rows, self._facts, self._lock = rows, facts, ProcessLock()
        self.analysis: Analysis | None = None
        self._factors: SparseLU | None = None

    @cached_property
    def _regular(self) -> SparseOperator:
        """Grounding one unknown of each floating region leaves the solutions of a consistent system as they are."""
        A, regions = self._rows.A.sparse, self._facts.floating
        if regions is None:
            return A
        anchors = self._rows.places_in_whole(regions.anchors)
        grounding = Matrix((A.matrix.diagonal()[anchors], (anchors, anchors)), shape=A.matrix.shape)
        return SparseOperator(A.matrix + grounding)

    def _analysed(self, ordering: str | None) -> Analysis:
        rows = self._rows
        if uses_pardiso(self._facts):
            scale = None if rows.scale is None or rows.fixed is not None else host(rows.scale).ravel()
            with suppress(Unsuitable):
                return PardisoAnalysis(self._regular, scale, self._facts, ordering, room_for_factors())
        return SuperLUAnalysis(self._regular.matrix, self._facts, ordering)

    def analyse(self, ordering: str | None) -> Analysis:
        with self._lock():
            self.analysis = self.analysis or self._analysed(ordering)
            return self.analysis

    def factors(self, ordering: str | None) -> SparseLU:
        analysis = self.analyse(ordering)
        with self._lock():
            if self._factors is None:
                if reason := beyond_memory(analysis.bytes, room_for_factors()):
                    raise Unsuitable(reason)
                self._factors = analysis.factor()
            return self._factors
