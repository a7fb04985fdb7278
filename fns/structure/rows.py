"""Preparing the rows: those that only fix a value are taken out, and the others are scaled."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from fns.kernels.profile import HEAVY
from fns.kernels.vectors import extremes, multiply, scaled
from fns.operators.operator import AnyOperator, Operator
from fns.runtime import pages
from fns.runtime.compiling import Array, Box, trailing
from fns.runtime.threads import split
from fns.structure.hints import Hints
from fns.structure.row_scaling import common_phase, row_scale

# Weights need few digits, so they are kept in single precision if their range allows.
_SINGLE_RANGE = 1e7


def power_of_two_scale(size: float, exponent: int = 24) -> float:
    """Return a factor that brings `size` near one if it is beyond 2^±`exponent`. Powers of two change no digits."""
    return 1.0 if size == 0 or 2.0**-exponent < size < 2.0**exponent else 2.0 ** -max(math.frexp(size)[1], -1020)


def _thinned(values: Tensor) -> Array:
    return values.flatten()[:: values.numel() // 1024 | 1].numpy(force=True)


def _typical(diagonal: Array) -> float:
    return math.copysign(np.median(np.abs(diagonal)), np.median(diagonal.real))


def _cropped(A: Operator, box: Box) -> Operator:
    planes = A.coefficients[box].contiguous()
    grid = tuple(planes.shape[2:])
    periodic = tuple(wraps and n == m for wraps, n, m in zip(A.periodic, A.grid, grid, strict=True))
    return replace(A, coefficients=planes, grid=grid, periodic=periodic)


class PreparedRows:
    """The rows of A, made ready for the methods.

    `inner` is what the methods see: A without its fixed rows, scaled for symmetry and a positive diagonal. Identity
    rows and penalties are fixed. Whole planes of them are cut off a grid; the others stay, coupled to nothing.
    `weights` is one over each row's largest entry in A, up to a factor, or None if they are all equal.
    """

    def __init__(self, A: AnyOperator, take_out: bool = True) -> None:
        self.A = self.inner = A
        self.weights: Tensor | None = None
        self.fixed: Tensor | None = None
        self.scale: Tensor | None = None
        self.kinds: Array | None = None
        self.box: Box = (...,)
        if not A.is_constant:
            self._prepare(take_out)
        typical = _typical(_thinned(self.inner.diagonal))
        self.factor = math.copysign(power_of_two_scale(abs(typical)), typical or 1)
        if self.factor != 1:
            self.inner = self.inner.scaled(self.factor)

    def _prepare(self, take_out: bool) -> None:
        sizes, self.kinds = self.A.profile()
        self.weights = row_weights(sizes, self.A.device)
        if (
            take_out
            and np.bitwise_or.reduce(self.kinds, None) & HEAVY
            and not (fixed := (self.kinds & HEAVY) > 0).all()
        ):
            self._take_out(fixed)
            left, kinds = self.inner.profile()
            if left.all():
                sizes, self.kinds = left, kinds
            else:  # some row has nothing but fixed unknowns, so they were misread
                self.inner, self.fixed, self.box = self.A, None, (...,)
        inner = self.inner
        may_hide_symmetry = not (inner.known_symmetric or inner.hermitian or inner.uniform)
        # A complex stencil is seldom needed as a matrix again, so that form is made of a copy and let go.
        examined = replace(inner) if isinstance(inner, Operator) and inner.dtype.is_complex else inner
        scale = row_scale(examined, sizes.ravel()) if may_hide_symmetry else None
        del examined
        if scale is None and inner.dtype.is_complex and not inner.uniform and (phase := common_phase(inner)):
            scale = np.full(inner.unknowns, phase)
        if scale is not None:
            self.scale = torch.from_numpy(scale).view(1, *inner.grid).to(inner.device)
            self.inner = inner.scaled(self.scale)

    def _take_out(self, fixed: Array) -> None:
        A, free = self.A, ~fixed
        self.fixed = torch.from_numpy(fixed)[None].to(A.device)
        self._inverse = torch.where(self.fixed, A.diagonal.reciprocal(), 0)
        # A typical row's size keeps the fixed points from distorting the windows.
        some = np.flatnonzero(free)[:: np.count_nonzero(free) // 1024 | 1]
        self.inner = A.isolating(self.fixed, _typical(A.diagonal.flatten()[some].numpy(force=True)) or 1.0)
        if isinstance(self.inner, Operator):
            axes = range(free.ndim)
            used = [np.flatnonzero(free.any(tuple(other for other in axes if other != axis))) for axis in axes]
            self.box = trailing(*(slice(indices[0], indices[-1] + 1) for indices in used))
            self.inner = _cropped(self.inner, self.box)

    @property
    def isolated_points(self) -> int:
        """How many fixed points are left in `inner`."""
        return 0 if self.fixed is None else int(self.fixed[self.box].count_nonzero())

    def places_in_whole(self, unknowns: Array) -> Array:
        """Return the flat indices in A of these unknowns of `inner`."""
        return np.arange(self.A.unknowns).reshape(self.A.grid)[self.box].ravel()[unknowns]

    def inner_hints(self, hints: Hints) -> Hints:
        if self.fixed is None or all(hint is None for hint in vars(hints).values()):
            return hints
        free = self.places_in_whole(np.arange(self.inner.unknowns))
        return hints.among(free, self.fixed[self.box].numpy(force=True).ravel())

    def inner_weights(self, weights: Tensor | None, transposed: bool) -> Tensor | None:
        """Weights that give a residual of `inner` the norm that `weights` give the same residual of A."""
        weights = None if weights is None else weights[self.box].contiguous()
        if self.scale is None or transposed:
            return weights
        return (1 if weights is None else weights) / self.scale.abs()

    def inner_source(self, b: Tensor) -> Tensor:
        """Return the right-hand side that is left for `inner`, up to a factor."""
        if self.fixed is not None:
            b = self.A.residual(b * self._inverse, b)[self.box].masked_fill(self.fixed[self.box], 0)
        return b if self.scale is None else b * self.scale

    def around(self, inner_solve: Callable[[Tensor], Tensor], transposed: bool = False) -> Callable[[Tensor], Tensor]:
        """Return an approximate inverse of A, or of Aᴴ, from one of `inner`, or of its adjoint."""

        def solve_free(r: Tensor) -> Tensor:
            e = inner_solve(r if self.scale is None or transposed else multiply(r, self.scale))
            e = e * self.scale.conj() if self.scale is not None and transposed else e
            return e if self.factor == 1 else scaled(e, self.factor, r.dtype)

        if self.fixed is None:
            return solve_free
        A, inverse = (self.A.adjoint, self._inverse.conj().resolve_conj()) if transposed else (self.A, self._inverse)
        fixed = self.fixed[self.box]

        def apply(r: Tensor) -> Tensor:
            e = multiply(r, inverse)
            e[self.box] += solve_free(A.residual(e, r)[self.box].masked_fill(fixed, 0)).masked_fill_(fixed, 0)
            return e.addcmul_(A.residual(e, r), inverse)

        return apply


def row_weights(sizes: Array, device: torch.device) -> Tensor | None:
    flat = sizes.ravel()
    smallest, largest = extremes(torch.from_numpy(flat))
    if largest <= (1 + 1e-12) * smallest:
        return None
    # Centred on one, so that the squares of a wide range neither overflow nor vanish.
    flat, smallest = (flat, smallest) if smallest else (np.where(flat > 0, flat, largest), largest)
    weights = pages.empty(flat.size, np.float32 if largest < _SINGLE_RANGE * smallest else float)
    middle = math.sqrt(smallest) * math.sqrt(largest)
    split(lambda a, b: np.divide(middle, flat[a:b], weights[a:b]), flat.size, flat.size)
    return torch.from_numpy(weights).view(1, *sizes.shape).to(device)
