"""Intel MKL's PARDISO, from the `pardiso` extra. It is called directly, because pypardiso refuses complex matrices."""

import ctypes
import functools
import importlib.util
import weakref
from contextlib import suppress
from enum import Enum, IntEnum
from typing import Any

import numpy as np

from fns.concurrency import ProcessLock, delaying_forks, on_own_thread
from fns.errors import Unsuitable
from fns.kernels.compiling import Array
from fns.kernels.sparse import Matrix, from_parts
from fns.kernels.threads import allowed_threads


class Structure(Enum):
    """PARDISO's matrix types for real and for complex entries. All but the first take the upper triangle."""

    GENERAL = 11, 13
    SYMMETRIC = -2, 6
    HERMITIAN = -2, -4


class _Phase(IntEnum):
    FACTOR, SOLVE, RELEASE = 12, 33, -1


class _Setting(IntEnum):
    """Places in `iparm`."""

    NO_DEFAULTS, ORDERING, SMALL_PIVOT, SCALING, TRANSPOSE, MATCHING = 0, 1, 9, 10, 11, 12
    PERTURBED_PIVOTS, PIVOTING, SINGLE_PRECISION, FROM_ZERO = 13, 20, 27, 34


_MINIMUM_DEGREE, _PARALLEL_DISSECTION, _TRANSPOSED, _BUNCH_KAUFMAN = 0, 3, 2, 1
# Pivots below ten to the minus this power are replaced.
_DIGITS, _DIGITS_WHEN_ROUGH = 13, 20
_FEWEST_FOR_THREADS = 50_000
_OUT_OF_MEMORY = (-2, -8, -9)


@functools.cache
def is_installed() -> bool:
    """Without loading it, which takes a good part of a second."""
    return importlib.util.find_spec("pypardiso") is not None


@functools.cache
def library() -> Any:
    """MKL, or None if it is not installed."""
    with suppress(ImportError, OSError, AttributeError):
        return delaying_forks(lambda: importlib.import_module("pypardiso")).ps.libmkl
    return None


def _pointer(array: Array) -> ctypes.c_void_p:
    return ctypes.c_void_p(array.ctypes.data)


def _run(phase: _Phase, handle: Array, kind: int, settings: Array, A: Matrix, b: Array, x: Array) -> int:
    """For right-hand sides in the rows of b. It returns the error code."""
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

    # Starting more threads takes longer than they save on one short vector.
    is_short = phase is not _Phase.FACTOR and b.size < _FEWEST_FOR_THREADS
    if is_short or (threads := allowed_threads()) == 1:
        alone()
    else:
        on_own_thread(lambda: delaying_forks(lambda: call(threads)), otherwise=alone)
    return int(error[0])


class Pardiso:
    """The factors of A, whose rows must be sorted, and unless it is general, hold the diagonal and what follows it.

    `planar` picks the ordering that is quicker for a 2D mesh. `matching` moves large entries to the diagonal first.
    `rough` factors keep their small pivots, because PARDISO would refine each solve after replacing one.
    """

    def __init__(self, A: Matrix, structure: Structure, planar: bool, matching: bool, rough: bool = False) -> None:
        if library() is None:
            raise Unsuitable("MKL could not be loaded")
        starts, columns = (np.ascontiguousarray(own, np.int32) for own in (A.indptr, A.indices))
        A = from_parts(starts, columns, np.ascontiguousarray(A.data))
        self._A, self._structure, self._lock = A, structure, ProcessLock()
        self._kind, self._handle = structure.value[A.dtype.kind == "c"], np.zeros(64, np.int64)
        is_single, self._settings = np.finfo(A.dtype).bits == 32, np.zeros(64, np.int32)
        for place, value in {
            _Setting.NO_DEFAULTS: True,
            _Setting.FROM_ZERO: True,
            _Setting.ORDERING: _MINIMUM_DEGREE if planar else _PARALLEL_DISSECTION,
            _Setting.SMALL_PIVOT: _DIGITS_WHEN_ROUGH if rough else _DIGITS,
            _Setting.SCALING: matching,
            _Setting.MATCHING: matching,
            _Setting.PIVOTING: _BUNCH_KAUFMAN,
            _Setting.SINGLE_PRECISION: is_single,
        }.items():
            self._settings[place] = value
        nothing = np.zeros((1, 1), A.dtype)
        state = self._handle, self._kind, self._settings, A, nothing, nothing
        weakref.finalize(self, _run, _Phase.RELEASE, *state).atexit = False
        if error := _run(_Phase.FACTOR, *state):
            raise Unsuitable("PARDISO ran out of memory" if error in _OUT_OF_MEMORY else f"PARDISO gave error {error}")
        self.perturbed = bool(self._settings[_Setting.PERTURBED_PIVOTS])

    def solve(self, b: Array, trans: str = "N") -> Array:
        """As SuperLU's: for a vector or the columns of b, and with "H", for the adjoint."""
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
