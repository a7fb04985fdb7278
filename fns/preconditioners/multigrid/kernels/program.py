"""A part of a multigrid cycle as a list of tasks, which a team of threads runs in one compiled call.

Sweeps, residuals and transfers are all one operation on the slices of a block:

    out = (source − matrix · x − lagged · x − near ⊙ (x one slice on or back)) ⊙ inverse

with some terms left out. Its matrices lie in one `Store`, and its vectors in one work array.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fns.kernels.band import PlacedBand, solve_placed
from fns.kernels.simd import load, store, zero_rows
from fns.kernels.slices import ONE, STEP, Sliced, plus_products
from fns.kernels.team import finish_task, new_progress, next_task
from fns.runtime import pages
from fns.runtime.compiling import Array, jit, uint64
from fns.runtime.threads import WORK_PER_THREAD, split
from fns.runtime.x86 import flush_denormals, restore_denormals

ABSENT = -1
GIVEN = -2
BAND = -3


class Task(NamedTuple):
    """One operation on one block of rows.

    `x`, `source` and `out` say where vectors begin in the work array, and the block lies `first` places into them. A
    source may be the `GIVEN` vector. `matrix` and `lagged` are first slices in the store, and `near` and `inverse`
    first values. A task that looks `ahead` takes its near terms from the next slice, and goes backwards. One that
    `adds` has plus signs. If `matrix` is `BAND`, the task solves the coarsest level for the right-hand side `x`.
    """

    first: int
    slices: int
    matrix: int
    x: int
    out: int
    source: int = ABSENT
    lagged: int = ABSENT
    near: int = ABSENT
    inverse: int = ABSENT
    ahead: bool = False
    adds: bool = False


_RECORD = np.dtype([(name, np.int64) for name in Task._fields])


class Matrices(NamedTuple):
    sliced: Sliced
    plain: Array
    band: PlacedBand


def _copy_entries(start: int, stop: int, A: Sliced, columns: Array, values: Array) -> None:
    columns[start:stop], values[start:stop] = A.columns[start:stop], A.values[start:stop]


class Store:
    """A collection of sliced matrices and plain arrays, which tells where each will lie once they are joined."""

    def __init__(self) -> None:
        self._matrices: list[tuple[int, int, Sliced]] = []
        self._arrays: list[Array] = []
        self._slices = self._entries = self._plain = 0

    def add(self, A: Sliced) -> int:
        self._matrices.append((self._slices, self._entries, A))
        self._slices, self._entries = self._slices + len(A.starts), self._entries + int(A.starts[-1])
        return self._matrices[-1][0]

    def add_values(self, values: Array) -> int:
        self._arrays.append(values)
        self._plain += len(values)
        return self._plain - len(values)

    def joined(self, band: PlacedBand | None) -> Matrices:
        """Each matrix is dropped once it is copied, so that the levels are never in memory twice."""
        dtype = self._arrays[0].dtype
        starts, columns = pages.empty(self._slices, np.uint64), pages.empty(self._entries, np.uint32)
        values, plain = pages.empty(self._entries, dtype), pages.empty(self._plain, dtype)

        while self._matrices:
            first_slice, first, A = self._matrices.pop()
            np.add(A.starts, np.uint64(first), out=starts[first_slice : first_slice + len(A.starts)])
            count = int(A.starts[-1])
            split(_copy_entries, count, count // 4, A, columns[first:], values[first:])
        np.concatenate(self._arrays, out=plain)
        return Matrices(Sliced(starts, columns, values), plain, band or PlacedBand.empty(dtype))


class _Work(NamedTuple):
    """The work array of a program. `flat` is `vectors` with one axis."""

    given: Array
    vectors: Array
    flat: Array
    for_band: Array


@jit
def _run(member: int, _: int, tasks: Array, steps: Array, progress: Array, matrices: Matrices, room: _Work) -> None:
    (A, plain, band), given, work = matrices, room.given, room.vectors
    step, mode = 0, flush_denormals()
    while step + 1 < len(steps):
        claimed = next_task(progress, member, steps[step], steps[step + 1])
        if claimed < 0:
            step += 1
            continue
        task = tasks[claimed]
        if task.matrix == BAND:
            solve_placed(band, room.flat, task.x, task.out, len(room.flat) // len(work), room.for_band)
        first, count, x, out = uint64(task.first), uint64(task.slices), uint64(task.x), uint64(task.out)
        matrix, lagged, near, inverse = task.matrix, task.lagged, task.near, task.inverse
        ahead, adds = task.ahead, task.adds
        source, sources, begin = task.source, given if task.source == GIVEN else work, uint64(max(task.source, 0))
        for k in range(count):
            s = count - ONE - k if ahead else k
            row = s * STEP
            total = plus_products(zero_rows(work, work), A, uint64(matrix) + s, work, x, ahead != 0)
            if lagged != ABSENT:
                total = plus_products(total, A, uint64(lagged) + s, work, x, ahead != 0)
            if near != ABSENT and k > 0:
                beside = row + STEP if ahead else row - STEP
                total = total + load(plain, uint64(near) + row) * load(work, x + first + beside)
            value = zero_rows(work, work) if source == ABSENT else load(sources, begin + first + row)
            value = value + total if adds else value - total
            store(work, out + first + row, value if inverse == ABSENT else load(plain, uint64(inverse) + row) * value)
        finish_task(progress)
    restore_denormals(mode)


class Program:
    """A list of steps. The tasks of one step do not depend on each other."""

    def __init__(self, steps: Sequence[Sequence[Task]]) -> None:
        self._tasks = np.array([task for step in steps for task in step], np.int64).view(_RECORD).ravel()
        self._steps, self._team = np.cumsum([0, *map(len, steps)]), max(map(len, steps))

    def run(self, matrices: Matrices, given: Array, work: Array) -> None:
        room = _Work(given, work, work.reshape(-1), np.empty(len(matrices.band.places), matrices.band.factors.dtype))
        progress = new_progress(len(self._tasks))
        split(_run, self._team, self._team * WORK_PER_THREAD, self._tasks, self._steps, progress, matrices, room)
