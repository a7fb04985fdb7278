"""CG for a block of right-hand sides. Each has its own steps, and all share every pass over A and over the cycle."""

from collections.abc import Callable
from typing import Any

import numpy as np

from fns.kernels import lanes, pages
from fns.kernels.compiling import Array
from fns.kernels.sparse import Parts, product
from fns.kernels.threads import split


def lanes_cg(
    A: Parts, M: Callable[[Array], Array], dtype: type, r: Array, weights: Array, limits: Array, most: int
) -> tuple[Array, list[float]]:
    """x for the right-hand sides r (unknowns, lanes), and the largest ‖r‖ after each step. It overwrites r.

    It ends when ‖r‖ and ‖weights ⊙ r‖ meet the `limits` (2, lanes). M is linear, and works in `dtype`.
    """

    def run(kernel: Callable[..., Array], *arguments: object) -> Any:
        return split(kernel, len(r), r.size, *arguments)

    x, direction, narrow, history = (
        pages.zeros(r.shape),
        pages.zeros(r.shape),
        pages.empty(r.shape, dtype),
        list[float](),
    )
    narrow[:], before = r, np.ones(lanes.LANES)
    is_open: Any = np.ones(lanes.LANES, bool)
    while is_open.any() and len(history) < most:
        z = M(narrow)
        slopes = sum(run(lanes.dots, z, narrow))
        run(lanes.turn, direction, z, np.where(is_open & (before != 0), slopes / before, 0))
        image = product(A, direction)
        curvatures = sum(run(lanes.dots, direction, image))
        steps, before = np.where(is_open & (curvatures != 0), slopes / curvatures, 0), slopes
        sizes = np.sqrt(sum(run(lanes.advance, (x, r, direction, image), narrow, steps, weights)))
        is_open = (sizes > limits).any(0)
        history.append(float(sizes[0].max()))
    return x, history
