"""Intel MKL's PARDISO, from the `pardiso` extra. It is called directly, because pypardiso refuses complex matrices."""

import ctypes
import functools
import importlib.util
import weakref
from contextlib import suppress
from enum import Enum, IntEnum
from typing import Any, Self

import numpy as np

from fns.errors import Unsuitable
from fns.kernels.sparse import Matrix, from_parts
from fns.runtime.compiling import Array
from fns.runtime.concurrency import ProcessLock, delaying_forks, on_own_thread
from fns.runtime.threads import allowed_threads


class Structure(Enum):
    """PARDISO's matrix types for real and for complex entries. All but the first take the upper triangle."""

    GENERAL = 11, 13
    SYMMETRIC = -2, 6
    HERMITIAN = -2, -4


class _Phase(IntEnum):
    ANALYSE = 11
    FACTOR = 22
    SOLVE = 33
    RELEASE = -1


class _Setting(IntEnum):
    """Places in `iparm`."""

    NO_DEFAULTS = 0
    ORDERING = 1
    SMALL_PIVOT = 9
    SCALING = 10
    TRANSPOSE = 11
    MATCHING = 12
    PERTURBED_PIVOTS = 13
    LASTING_KIB = 15
    FACTOR_KIB = 16
    MEGAFLOPS = 18
    PIVOTING = 20
    SINGLE_PRECISION = 27
    FROM_ZERO = 34


_MINIMUM_DEGREE = 0
_PARALLEL_DISSECTION = 3
_TRANSPOSED = 2
_BUNCH_KAUFMAN = 1
_REPORT = -1
_DIGITS = 13  # pivots below ten to the minus this power are replaced
_DIGITS_IN_SINGLE = 7
_DIGITS_WHEN_ROUGH = 20
_OUT_OF_MEMORY = (-2, -8, -9)
_FEWEST_FOR_THREADS = 50_000  # for a shorter vector, starting threads takes longer than they save
FEWEST_FOR_PARDISO = 2000  # for fewer unknowns, loading MKL takes longer than SuperLU does


@functools.cache
def is_installed() -> bool:
    """Tell without loading it, which takes a good part of a second."""
    return importlib.util.find_spec("pypardiso") is not None


@functools.cache
def library() -> Any:
    """Return MKL, or None if it is not installed."""
    with suppress(ImportError, OSError, AttributeError):
        return delaying_forks(lambda: importlib.import_module("pypardiso")).ps.libmkl
    return None


def _pointer(array: Array) -> ctypes.c_void_p:
    return ctypes.c_void_p(array.ctypes.data)


def _run(phase: _Phase, handle: Array, kind: int, settings: Array, A: Matrix, b: Array, x: Array) -> int:
    """Run one phase for the right-hand sides in the rows of b, and return the error code."""
    mkl, error = library(), np.zeros(1, np.int32)
    one, kinds, phases, size, count, quiet = np.array([[1], [kind], [phase], [A.shape[0]], [len(b)], [0]], np.int32)
    arguments = handle, one, one, kinds, phases, size, A.data, A.indptr, A.indices, quiet, count, settings, quiet, b, x

    def call(threads: int) -> None:
        before = mkl.MKL_Set_Num_Threads_Local(threads)
        try:
            # By subscript, because pypardiso has tied the attribute to real arguments.
            mkl["pardiso"](*map(_pointer, (*arguments, error)))
        finally:
            mkl.MKL_Set_Num_Threads_Local(before)

    def alone() -> None:
        delaying_forks(lambda: call(1))

    is_short = phase in (_Phase.SOLVE, _Phase.RELEASE) and b.size < _FEWEST_FOR_THREADS
    if is_short or (threads := allowed_threads()) == 1:
        alone()
    else:
        on_own_thread(lambda: delaying_forks(lambda: call(threads)), otherwise=alone)
    return int(error[0])


class Pardiso:
    """The symbolic analysis of A, and after `factored()` its factors.

    The rows of A must be sorted, and unless it is general, hold the diagonal and what follows it. `minimum_degree` is
    the quicker ordering for a 2D mesh. `matching` moves large entries to the diagonal first.
    `rough` factors keep their small pivots, because PARDISO would refine each solve after replacing one.
    """

    name = "PARDISO"
    description = "sparse LU factors"

    def __init__(
        self, A: Matrix, structure: Structure, minimum_degree: bool, matching: bool, rough: bool = False
    ) -> None:
        if library() is None:
            raise Unsuitable("MKL could not be loaded")
        starts, columns = (np.ascontiguousarray(indices, np.int32) for indices in (A.indptr, A.indices))
        A = from_parts(starts, columns, np.ascontiguousarray(A.data))
        self._A, self._structure, self._lock = A, structure, ProcessLock()
        self._kind, self._handle = structure.value[A.dtype.kind == "c"], np.zeros(64, np.int64)
        is_single, self._settings = np.finfo(A.dtype).bits == 32, np.zeros(64, np.int32)
        for place, value in {
            _Setting.NO_DEFAULTS: True,
            _Setting.FROM_ZERO: True,
            _Setting.ORDERING: _MINIMUM_DEGREE if minimum_degree else _PARALLEL_DISSECTION,
            _Setting.SMALL_PIVOT: _DIGITS_WHEN_ROUGH if rough else _DIGITS_IN_SINGLE if is_single else _DIGITS,
            _Setting.SCALING: matching,
            _Setting.MATCHING: matching,
            _Setting.PIVOTING: _BUNCH_KAUFMAN,
            _Setting.SINGLE_PRECISION: is_single,
            _Setting.MEGAFLOPS: _REPORT,
        }.items():
            self._settings[place] = value
        nothing = np.zeros((1, 1), A.dtype)
        self._state = self._handle, self._kind, self._settings, A, nothing, nothing
        weakref.finalize(self, _run, _Phase.RELEASE, *self._state).atexit = False
        self._prepare(_Phase.ANALYSE)
        self.flops = 1e6 * float(self._settings[_Setting.MEGAFLOPS])
        # PARDISO's own count of the entries overflows 32 bits.
        self.entries = 1024.0 * float(self._settings[_Setting.FACTOR_KIB]) / A.dtype.itemsize
        self.bytes = self.entries * A.dtype.itemsize + 1024.0 * float(self._settings[_Setting.LASTING_KIB])

    def _prepare(self, phase: _Phase) -> None:
        if error := _run(phase, *self._state):
            raise Unsuitable("PARDISO ran out of memory" if error in _OUT_OF_MEMORY else f"PARDISO gave error {error}")

    def factored(self) -> Self:
        self._prepare(_Phase.FACTOR)
        self.perturbed = bool(self._settings[_Setting.PERTURBED_PIVOTS])
        return self

    def solve(self, b: Array, trans: str = "N") -> Array:
        """Solve as SuperLU's factors do: for a vector or the columns of b, and with "H", for the adjoint."""
        if trans == "H" and self._structure is not Structure.HERMITIAN:
            return self._solve(b.conj(), transposed=self._structure is Structure.GENERAL).conj()
        return self._solve(b, transposed=False)

    def _solve(self, b: Array, transposed: bool) -> Array:
        rows = np.ascontiguousarray(np.atleast_2d(b.T), self._A.dtype)
        x = np.empty_like(rows)
        with self._lock():
            self._settings[_Setting.TRANSPOSE] = _TRANSPOSED * transposed
            error = _run(_Phase.SOLVE, self._handle, self._kind, self._settings, self._A, rows, x)
        if error:
            x.fill(np.nan)
        return x.T.reshape(b.shape)
