"""The one driver of all multigrid: the V-cycle, and the K-cycle of Notay and Vassilevski (2008)."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol, cast

import numpy as np
import torch

from fns.kernels.vectors import norm, rescaled
from fns.preconditioners.inverse import Inverse
from fns.runtime.compiling import Array

# A second visit to a level is skipped if the first one leaves less than this share of the residual.
_ENOUGH = 0.25
# The fixed step that stands in for the two CG steps when the cycle must be linear.
_FIXED_STEP = 1.5
_VISITS_PER_LEVEL = 2.2  # two visits and their Krylov steps
_WORK_MARGIN = 1.2  # a level is visited twice while all visits to it cost less than this many finest ones


class Level(Protocol):
    """One level of a cycle. Its vectors may be arrays or tensors, in any layout. The K-cycle needs flat arrays."""

    def down(self, b: Any) -> tuple[Any, Any]:
        """Smooth from zero. Return what `up` needs, and the residual on the next level, or None without one."""

    def up(self, b: Any, state: Any, e: Any, with_product: bool) -> tuple[Any, Any]:
        """Return x after adding the next level's e and smoothing, and A x if asked."""


def worth_two_visits(works: Sequence[float], per_visit: float) -> frozenset[int]:
    costs = [(work + per_visit) * _VISITS_PER_LEVEL**depth for depth, work in enumerate(works)]
    return frozenset(depth for depth, cost in enumerate(costs) if cost < _WORK_MARGIN * costs[0])


@dataclass(frozen=True)
class Cycle:
    """A V-cycle or a K-cycle.

    The coarse problems at the depths `accelerated` get two Krylov steps. With `linear`, their lengths are fixed.
    """

    levels: Sequence[Level]
    coarsest: Callable[[Any], Any] | None
    accelerated: frozenset[int] = frozenset()
    hermitian: bool = True
    linear: bool = True

    def visit(self, b: Any, depth: int = 0) -> Any:
        if depth < len(self.levels):
            return self._visit(depth, b, with_product=False)[0]
        assert self.coarsest is not None
        return self.coarsest(b)

    def _visit(self, depth: int, b: Any, with_product: bool) -> tuple[Any, Any]:
        state, e = self.levels[depth].down(b)
        if e is not None:
            e = self.twice(e, depth + 1) if depth + 1 in self.accelerated else self.visit(e, depth + 1)
        return self.levels[depth].up(b, state, e, with_product)

    def twice(self, b: Array, depth: int = 0) -> Array:
        """Two steps of CG, or for an unsymmetric matrix of conjugate residuals."""
        first, image = self._visit(depth, b, with_product=True)
        if self.linear:
            step = _FIXED_STEP if self.hermitian else 1.0
            return step * (first + self.visit(b - step * image, depth))
        test = first if self.hermitian else image
        if not abs(curvature := np.vdot(test, image)) > 0:
            return first
        step = np.vdot(test, b) / curvature
        r = b - step * image
        if np.vdot(r, r).real <= _ENOUGH**2 * np.vdot(b, b).real:
            return step * first
        second, second_image = self._visit(depth, r, with_product=True)
        second_test = second if self.hermitian else second_image
        overlap, whole = np.vdot(test, second_image) / curvature, np.vdot(second_test, second_image)
        left = whole - overlap * np.vdot(second_test, image)
        more = np.vdot(second_test, r) / left if abs(left) > 1e-10 * abs(whole) else 0.0
        return (step - more * overlap) * first + more * second


class KCycle(Inverse):
    """A K-cycle as an inverse that works in `dtype`. Its levels have an `adjoint`."""

    def __init__(
        self,
        levels: list[Any],
        coarsest: Inverse | None,
        accelerated: frozenset[int],
        hermitian: bool,
        linear: bool,
        dtype: Any,
    ) -> None:
        self._coarsest, self._dtype = coarsest, dtype
        self.cycle = Cycle(levels, _in_type_of_argument(coarsest), accelerated, hermitian, linear)

    def apply(self, r: Array) -> Array:
        if r.dtype == self._dtype:
            return self.cycle.visit(r)
        size = norm(torch.from_numpy(r)) or 1.0  # the cycle then works far from underflow
        return rescaled(self.cycle.visit(rescaled(r, 1 / size, self._dtype)), size, r.dtype)

    def adjoint(self) -> "KCycle":
        other, levels = copy.copy(self), [cast(Any, level).adjoint() for level in self.cycle.levels]
        other._coarsest = self._coarsest and self._coarsest.adjoint()
        other.cycle = replace(self.cycle, levels=levels, coarsest=_in_type_of_argument(other._coarsest))
        return other


def _in_type_of_argument(inverse: Inverse | None) -> Callable[[Array], Array] | None:
    return None if inverse is None else lambda b: inverse.apply(b).astype(b.dtype, copy=False)
