"""The user's own A as the direct fallback takes it, so that no misreading of A can cost the answer."""

import logging
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from fns.errors import PROGRESS, Unsuitable
from fns.kernels.sparse import Matrix
from fns.operators.sparse import SparseOperator
from fns.preconditioners.direct import cholmod, pardiso
from fns.preconditioners.direct.analysis import (
    Analysis,
    CholmodAnalysis,
    PardisoAnalysis,
    Request,
    SuperLUAnalysis,
    beyond_memory,
)
from fns.preconditioners.direct.sparse_lu import SparseLU
from fns.runtime.compiling import host
from fns.runtime.concurrency import ProcessLock, cached_property
from fns.structure.facts import Facts
from fns.structure.rows import PreparedRows

_FEWEST_IN_A_PLANE = 3500  # for fewer unknowns of a 2D mesh, loading MKL takes longer than SuperLU does
_WORTH_A_WORD = 2**28  # bytes of factors, which take seconds


def uses_pardiso(facts: Facts) -> bool:
    unknowns = facts.A.unknowns
    is_small = unknowns < pardiso.FEWEST_FOR_PARDISO or (unknowns < _FEWEST_IN_A_PLANE and facts.planar)
    return not is_small and facts.A.entries < 2**31 and pardiso.is_installed()


class Settings(NamedTuple):
    ordering: str | None = None
    is_single: bool = False


class WholeMatrix:
    """The user's A, which is analysed once and factored once in each precision, for itself and its adjoint."""

    def __init__(self, rows: PreparedRows, facts: Facts) -> None:
        self._rows, self._facts, self._lock = rows, facts, ProcessLock()
        self._factors: dict[Settings, SparseLU] = {}
        self.analyses: dict[Settings, Analysis] = {}
        self.single_has_failed = self.many_columns = False

    def expect_many_columns(self) -> None:
        """Single-precision factors cannot take a block of right-hand sides, so none are made from now on."""
        with self._lock():
            if not self._factors:
                self.many_columns = True

    @cached_property
    def _regular(self) -> SparseOperator:
        """A without its constant null space. Grounding one unknown of each region keeps a consistent b solvable."""
        A, regions = self._rows.A.sparse, self._facts.constant_null_space
        if regions is None:
            return A
        anchors = self._rows.places_in_whole(regions.anchors)
        grounding = Matrix((A.matrix.diagonal()[anchors], (anchors, anchors)), shape=A.matrix.shape)
        return SparseOperator(A.matrix + grounding)

    @cached_property
    def uses_cholmod(self) -> bool:
        """Whether A is large and looks positive definite, and CHOLMOD is the best library at hand."""
        facts = self._facts
        if pardiso.is_installed() or not cholmod.is_installed() or facts.A.unknowns < _FEWEST_IN_A_PLANE:
            return False
        return facts.positive_diagonal and not facts.oscillatory and self._regular.nearly_hermitian

    def _analysed(self, settings: Settings) -> Analysis:
        rows, facts, is_multiplier = self._rows, self._facts, None
        scale = None if rows.scale is None or rows.fixed is not None else host(rows.scale).ravel()
        if facts.saddle_point is not None:
            is_multiplier = np.zeros(rows.A.unknowns, bool)
            is_multiplier[rows.places_in_whole(np.flatnonzero(facts.saddle_point))] = True
        request = Request(self._regular, facts, *settings, scale, is_multiplier)
        if uses_pardiso(facts):
            with suppress(Unsuitable):
                return PardisoAnalysis(request)
        return CholmodAnalysis(request) if self.uses_cholmod and not settings.is_single else SuperLUAnalysis(request)

    def analyse(self, settings: Settings) -> Analysis:
        with self._lock():
            if settings not in self.analyses:
                self.analyses[settings] = self._analysed(settings)
            return self.analyses[settings]

    def factors(self, settings: Settings) -> SparseLU:
        with self._lock():
            if settings not in self._factors:
                analysis = self.analyse(settings)
                if reason := beyond_memory(analysis.bytes):
                    raise Unsuitable(reason)
                level = logging.INFO if analysis.bytes > _WORTH_A_WORD else logging.DEBUG
                PROGRESS.log(level, "factoring %d unknowns in %.3g GiB", self._rows.A.unknowns, analysis.bytes / 2**30)
                self._factors[settings] = analysis.factor()
            return self._factors[settings]

    def give_up_single(self) -> None:
        """Free the single-precision factors, to make room for those in double precision."""
        with self._lock():
            self.single_has_failed = True
            for settings in [settings for settings in self.analyses if settings.is_single]:
                del self.analyses[settings]
                self._factors.pop(settings, None)
