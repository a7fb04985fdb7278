"""The constant null space of A: a constant on each connected region whose rows all sum to zero."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from fns.kernels.couplings import connected_regions
from fns.kernels.profile import BALANCED, COUPLED_BACK
from fns.operators.operator import AnyOperator
from fns.runtime import pages
from fns.runtime.compiling import Array


@dataclass(frozen=True)
class ConstantNullSpace:
    """The regions on each of which a constant is a null vector.

    `anchors` has one unknown of each. `labels` numbers them from 1, with 0 elsewhere; None is one that fills all.
    """

    anchors: Array
    labels: Tensor | None = None

    def sums(self, x: Tensor) -> Tensor:
        """Return the sum of x (1, *grid) over each region, in double precision."""
        wide = torch.complex128 if x.is_complex() else torch.float64
        if self.labels is None:
            return x.sum(dtype=wide).view(1)
        return x.new_zeros(len(self.anchors) + 1, dtype=wide).index_add_(0, self.labels, x.flatten().to(wide))[1:]

    def spread(self, values: Tensor, like: Tensor) -> Tensor:
        """Return each region's value at its points and zero elsewhere, in a form that broadcasts to `like`."""
        values = values.to(like.dtype)
        return values if self.labels is None else torch.cat([values.new_zeros(1), values])[self.labels].view_as(like)

    def balanced(self, x: Tensor, shares: Tensor | None = None) -> Tensor:
        """Return x with a sum of zero in each region.

        What is taken off is spread evenly, or in proportion to `shares`.
        """
        if shares is not None:
            return x - self.spread(self.sums(x) / self.sums(shares), x) * shares.to(x.dtype)
        sizes = x.numel() if self.labels is None else self.labels.bincount()[1:]
        return x - self.spread(self.sums(x) / sizes, x)


def find_constant_null_space(A: AnyOperator, kinds: Array) -> ConstantNullSpace | None:
    kinds = kinds.ravel()
    # Couplings lead from every row to a root, so each region holds one.
    uncoupled = np.bitwise_and(kinds, COUPLED_BACK, out=pages.empty(len(kinds), np.uint8))
    roots = np.flatnonzero(np.logical_not(uncoupled, out=uncoupled.view(bool)))
    if not (kinds[roots] & BALANCED).any():
        return None
    grounded = (kinds & BALANCED) == 0
    if len(roots) == 1:
        return None if grounded.any() else ConstantNullSpace(roots)
    first = connected_regions(A.sparse.parts)
    is_anchor = first == np.arange(len(first))
    is_anchor[first[grounded]] = False
    if not is_anchor.any():
        return None
    labels = (np.cumsum(is_anchor) * is_anchor)[first]
    return ConstantNullSpace(
        np.flatnonzero(is_anchor), None if (labels == 1).all() else torch.tensor(labels).to(A.device)
    )
