"""Perfectly matched layers (PML), which no Fourier term resembles.

The waves inside do not depend on what absorbs them. So the Fourier terms work on the inner grid, set in a sponge of
their own, and a second step corrects the layers. In 2D they are a thin frame, which is solved directly. In 3D that step
is fast diagonalisation for the same layers round a stratified, damped medium.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from fns.errors import Unsuitable
from fns.kernels.vectors import add, multiply
from fns.operators.operator import Operator
from fns.preconditioners.direct.subset import SubsetInverse, rows_of
from fns.preconditioners.inverse import Approximation, Inverse
from fns.preconditioners.transform.fast_diagonalisation import SeparableInverse
from fns.preconditioners.transform.fit import SeparableFit, fit_separable
from fns.preconditioners.transform.stratified import Reference, stratified
from fns.runtime.compiling import along, trailing
from fns.structure.pml import Margins, find_layers
from fns.transforms import fast_length

_NARROWEST = 16  # points of sponge
_WIDEST = 80
_STRENGTH = 1.5  # the sponge's largest absorption, over κ²
_LEAST_DAMPING = 0.03  # of the stratified reference, over κ²
_WITH_BODIES = 0.25  # with this spread of κ² in the layers, they are what converges last


def _widths_for_pad(margins: Margins) -> list[int]:
    return [width for sides in reversed(margins) for width in sides]


class _LayerSolve(NamedTuple):
    """The solve for the layers. `factor` takes each of A's rows to those that `inverse` is for."""

    inverse: Inverse
    factor: Tensor | None = None
    steps: int = 1


@dataclass(frozen=True)
class PML:
    """The layers of one operator.

    `widths` has the points in the low and the high layer of each axis. `sign` is that of their absorption.
    """

    A: Operator
    widths: Margins
    sign: float

    @staticmethod
    def of(A: Operator) -> "PML | None":
        layers = find_layers(A)
        return layers and PML(A, *layers)

    @property
    def inner(self) -> tuple[slice, ...]:
        return tuple(slice(low, n - high) for n, (low, high) in zip(self.A.grid, self.widths, strict=True))

    def margins(self, points: float) -> Margins:
        """About that many points of sponge on each side, which bring an axis to a length with a fast sine transform."""
        width = int(np.clip(points, _NARROWEST, _WIDEST))
        width = width if self.A.dim == 2 else min(width, max(np.max(self.widths), 12))
        margins = []
        for part, (low, high) in zip(self.inner, self.widths, strict=True):
            n, sides = part.stop - part.start, bool(low) + bool(high)
            added = fast_length(n + sides * width + 1) - 1 - n if sides else 0
            margins.append((first := added // sides if low else 0, added - first))
        return margins

    def extended(self, field: Tensor, margins: Margins) -> Tensor:
        return nn.functional.pad(field[self.inner][None], _widths_for_pad(margins), mode="replicate")[0]

    def in_sponge(self, squared: Tensor, margins: Margins) -> Tensor:
        squared = self.extended(squared, margins)
        damping = squared.real.new_zeros(())
        for axis, (n, (low, high)) in enumerate(zip(squared.shape, margins, strict=True)):
            place = torch.arange(n).to(damping)
            depth = ((low - place) / max(low, 1)).maximum((place + high + 1 - n) / max(high, 1)).clamp_min(0)
            damping = damping + along(depth.square(), axis, squared.ndim)
        return squared + squared.real * damping * (1j * self.sign * _STRENGTH)

    def _frame(self) -> _LayerSolve:
        outside = np.ones(self.A.grid, bool)
        outside[self.inner] = False
        points = np.flatnonzero(outside)
        return _LayerSolve(SubsetInverse(self.A, points, rows_of(self.A, points)))

    def _reference(self, A: Operator, fit: SeparableFit) -> Reference:
        return stratified(A, fit, self.sign, _LEAST_DAMPING, without=self.inner)

    def holds_bodies(self, fit: SeparableFit) -> bool:
        return self._reference(self.A, fit).spread > _WITH_BODIES

    def _stratified_medium(self) -> _LayerSolve:
        A = self.A.in_precision(torch.float64).to(torch.device("cpu"))
        if (fit := fit_separable(A)) is None:
            raise Unsuitable("the modes of its PML are nearly parallel")
        reference = self._reference(A, fit)
        factor = torch.from_numpy(reference.factor[None]).to(self.A.coefficients)
        steps = 2 if reference.spread > _WITH_BODIES else 1
        return _LayerSolve(SeparableInverse(A, reference.fit, definite=False), factor, steps)

    def around(self, solve: Approximation, description: str, margins: Margins) -> tuple[Approximation, str]:
        """Return an approximate inverse of A, from one for the grid with its sponge."""
        A, inner = self.A, trailing(*self.inner)
        layers, factor, steps = self._frame() if A.dim == 2 else self._stratified_medium()
        to_grid = np.subtract(_widths_for_pad(self.widths), _widths_for_pad(margins)).tolist()

        def apply(r: Tensor) -> Tensor:
            e = nn.functional.pad(solve(nn.functional.pad(r[inner], _widths_for_pad(margins))), to_grid)
            for _ in range(steps):
                left = A.residual(e, r)
                e = add(e, layers.with_gradient(left if factor is None else multiply(left, factor, overwrite=True)))
            return e

        return apply, f"{description}, PML by {layers.description}"
