"""CG in the layout of the finest level of an algebraic cycle, where no vector has to be converted."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from fns.kernels.sliced_cg import SlicedCG
from fns.kernels.slices import Layout, Sliced, sliced
from fns.kernels.sparse import Matrix
from fns.preconditioners.multigrid.cycle import Cycle
from fns.runtime.compiling import Array
from fns.runtime.concurrency import cached_property

_EPS = np.finfo(float).eps
# With rows this long, a sliced copy of A saves one vector less time than it takes to make.
_LONG_ROWS = 30


class SlicedSystem:
    """A real A in slices, with its cycle in `dtype`. `layout` is for the caller's vectors, in their own order."""

    def __init__(self, A: Matrix, cycle: Cycle, layout: Layout, dtype: Any) -> None:
        self._A, self._cycle, self._layout, self._dtype = A, cycle, layout, dtype
        self.pays_for_one = A.nnz < _LONG_ROWS * A.shape[0]

    @cached_property
    def _sliced(self) -> Sliced:
        finest = self._cycle.levels[0].layout  # type: ignore[attr-defined]
        return sliced(self._A, finest, finest, float)

    def __call__(
        self, b: Array, length: float, weights: Array | None, goes_on: Callable[[Array, Array], bool]
    ) -> Array:
        layout, cycle = self._layout, self._cycle if b.ndim == 1 else replace(self._cycle, linear=True)
        placed = None if weights is None else layout.enter(weights, 1.0, self._dtype)
        cg = SlicedCG(self._sliced, layout.blocks, layout.enter(b, 1 / length, float), placed, self._dtype)
        while sizes := cg.step(cycle.visit(cg.narrow)):
            if not goes_on(sizes[0] * length, sizes[1] * length) or max(sizes[0].tolist()) < 2 * _EPS:
                break
        return layout.leave(cg.x, length, float)
