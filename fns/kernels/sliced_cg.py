"""One step of flexible CG for a real sliced matrix, by a team of threads. Vectors may have lanes."""

from typing import Any, NamedTuple

import numpy as np

from fns.kernels.simd import HEIGHT, load, store, summed, zero_rows
from fns.kernels.slices import STEP, Sliced, plus_products
from fns.kernels.team import finish_task, new_progress, next_task
from fns.runtime import pages
from fns.runtime.compiling import Array, jit, jit_inlined, uint64
from fns.runtime.threads import WORK_PER_THREAD, split

# The stages of a step, and the sums that they leave.
_PROJECT, _TURN, _MULTIPLY, _ADVANCE = range(4)
_OVERLAP, _CURVATURE, _SLOPE, _PLAIN, _WEIGHTED = range(5)
# Added to a divisor, so that a lane of zeros stays as it is.
_TINY = 1e-300


class _Vectors(NamedTuple):
    """The vectors of CG. `narrow` is a copy of r for the preconditioner, and the direction has its type too."""

    x: Array
    r: Array
    image: Array
    narrow: Array
    direction: Array


@jit_inlined
def _total(sums: Array, which: int, blocks: int) -> Any:
    total = zero_rows(sums, sums)
    for block in range(blocks):
        total = total + load(sums, (which * blocks + block) * HEIGHT)
    return summed(total)


@jit
def _step(
    member: int, blocks: int, progress: Array, A: Sliced, vectors: _Vectors, z: Array, weights: Array, sums: Array
) -> None:
    (x, r, image, narrow, direction), stage, depth = vectors, 0, (len(A.starts) - 1) // blocks
    while stage <= _ADVANCE:
        block = next_task(progress, member, stage * blocks, (stage + 1) * blocks) - stage * blocks
        if block < 0:
            stage += 1
            continue
        slices = range(uint64(block * depth), uint64((block + 1) * depth))
        first = second = zero_rows(x, x)
        if stage == _PROJECT:
            for s in slices:
                first = first + load(z, s * STEP) * load(image, s * STEP)
            store(sums, (_OVERLAP * blocks + block) * HEIGHT, first)
        elif stage == _TURN:
            share = _total(sums, _OVERLAP, blocks) / (_total(sums, _CURVATURE, blocks) + _TINY)
            for s in slices:
                store(direction, s * STEP, load(z, s * STEP) - share * load(direction, s * STEP))
        elif stage == _MULTIPLY:
            for s in slices:
                p = load(direction, s * STEP)
                product = plus_products(zero_rows(x, x), A, s, direction, uint64(0), np.False_)
                store(image, s * STEP, product)
                first, second = first + p * product, second + p * load(r, s * STEP)
            store(sums, (_CURVATURE * blocks + block) * HEIGHT, first)
            store(sums, (_SLOPE * blocks + block) * HEIGHT, second)
        else:
            length = _total(sums, _SLOPE, blocks) / (_total(sums, _CURVATURE, blocks) + _TINY)
            for s in slices:
                left = load(r, s * STEP) - length * load(image, s * STEP)
                store(x, s * STEP, load(x, s * STEP) + length * load(direction, s * STEP))
                store(r, s * STEP, left)
                store(narrow, s * STEP, left)
                weighted = left * load(weights, s * STEP) if len(weights) else left
                first, second = first + left * left, second + weighted * weighted
            store(sums, (_PLAIN * blocks + block) * HEIGHT, first)
            store(sums, (_WEIGHTED * blocks + block) * HEIGHT, second)
        finish_task(progress)


class SlicedCG:
    """CG from x = 0 and the residual r, which it overwrites. The preconditioner works on `narrow`, in `dtype`."""

    def __init__(self, A: Sliced, blocks: int, r: Array, weights: Array | None, dtype: Any) -> None:
        self._A, self._blocks, self._weights = A, blocks, np.zeros(0, dtype) if weights is None else weights
        self.x, self.narrow = pages.zeros(r.shape), pages.empty(r.shape, dtype)
        self.narrow[:] = r
        self._vectors = _Vectors(self.x, r, pages.zeros(r.shape), self.narrow, pages.zeros(r.shape, dtype))
        self._sums = np.zeros(((_WEIGHTED + 1) * blocks * HEIGHT, *r.shape[1:]))

    def step(self, z: Array) -> tuple[Array, Array] | None:
        """Along the preconditioned residual z. It returns ‖r‖ and ‖weights ⊙ r‖ by lanes, or None on a breakdown."""
        blocks = self._blocks
        arguments = blocks, new_progress((_ADVANCE + 1) * blocks), self._A, self._vectors, z, self._weights, self._sums
        split(lambda member, _: _step(member, *arguments), blocks, blocks * WORK_PER_THREAD)
        totals = self._sums.reshape(_WEIGHTED + 1, blocks * HEIGHT, -1).sum(1)
        plain, weighted = np.sqrt(totals[_PLAIN:])
        return (plain, weighted) if any(abs(energy) > 0 for energy in totals[_CURVATURE].tolist()) else None
