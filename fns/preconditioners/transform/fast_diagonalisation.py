"""Fast diagonalisation (Lynch, Rice and Thomas, 1964): a transform on all axes but one, and banded solves along it."""

import copy
import functools
import math
from typing import Any

import numpy as np
import torch

from fns.operators.operator import Operator
from fns.preconditioners.direct.banded import BandedInverse, folded_order
from fns.preconditioners.inverse import Inverse
from fns.preconditioners.linear_system import LinearSystem
from fns.preconditioners.method import Iteration, Method, Tier
from fns.preconditioners.transform import tridiagonal
from fns.preconditioners.transform.axis import band_columns
from fns.preconditioners.transform.fit import SeparableFit, fit_separable
from fns.preconditioners.transform.stratified import stratified
from fns.preconditioners.work import Effort
from fns.runtime import pages
from fns.runtime.compiling import Array, along, host, trailing
from fns.runtime.threads import split_blas
from fns.transforms import SeparableTransform

_LOCAL_SHARE = 0.01  # a defect is local up to this share of the rows,
_LOCAL_POINTS = 4  # and up to this many fixed points


def is_tridiagonal(A: Operator, fit: SeparableFit) -> bool:
    return A.radii[fit.line_axis] == 1 and not A.periodic[fit.line_axis]


class _DefiniteLines:
    """Tridiagonal matrices that need no pivoting. They are factored anew in each solve, which is as fast as reading."""

    def __init__(self, bands: Array, weights: Array, pins: Array) -> None:
        missing = tridiagonal.TERMS - len(bands)
        self.bands, self.weights = (
            np.pad(bands, [(0, missing), (0, 0), (0, 0)]),
            np.pad(weights, [(0, missing), (0, 0)]),
        )
        self.pins = pins

    def solve(self, x: Array) -> Array:
        tridiagonal.solve_lines(x, self.bands, self.weights, self.pins)
        return x

    def adjoint(self) -> "_DefiniteLines":
        lower, diagonal, upper = np.moveaxis(self.bands, 2, 0)
        bands = np.stack([np.roll(upper, 1, 1), diagonal, np.roll(lower, -1, 1)], 2)
        return _DefiniteLines(bands, self.weights, self.pins)


class _PivotedLines:
    """All modes' matrices, one after another, as one banded matrix."""

    def __init__(self, bands: Array, weights: Array, pins: Array, periodic: bool) -> None:
        terms, n, width = bands.shape
        self._order = folded_order(n) if periodic else np.arange(n)
        self._place = np.argsort(self._order)
        sizes = np.tensordot(np.abs(bands).max(2), np.median(np.abs(weights), 1), (0, 0))
        row_scale = 1 / np.where(sizes > 0, sizes, 1)
        mode_scale = 1 / ((np.abs(bands).max(2) * row_scale).max(1) @ np.abs(weights) + 1e-300)
        present = bands.any(0)
        rows, columns = (
            np.broadcast_to(self._place[:, None], (n, width))[present],
            self._place[band_columns(n, width)][present],
        )
        reach = int(np.abs(rows - columns).max(initial=0))
        stored = np.zeros((terms, n, 2 * reach + 1), bands.dtype)
        np.add.at(stored, trailing(columns, reach + rows - columns), (bands * row_scale[:, None])[:, present])
        matrices = np.tensordot(weights * mode_scale, stored, (0, 0))
        matrices[:, self._place[-1], reach] += pins * mode_scale * row_scale[-1]
        self._band = BandedInverse(matrices.reshape(-1, 2 * reach + 1), null_pivot=1e-14, systems=len(matrices))
        self._before: Any = np.outer(mode_scale, row_scale[self._order])
        self._after: Any = 1.0

    def solve(self, x: Array) -> Array:
        lines = np.multiply(x[self._order].T, self._before, order="C")
        return (self._band.apply(lines.ravel()).reshape(lines.shape) * self._after).T[self._place]

    def adjoint(self) -> "_PivotedLines":
        other = copy.copy(self)
        other._band, other._before, other._after = self._band.adjoint(), self._after, self._before
        return other


def _times(matrix: Array, x: Array, axis: int) -> Array:
    lines = x.reshape(math.prod(x.shape[:axis]), x.shape[axis], -1)
    out = pages.empty(lines.shape, np.result_type(matrix, x))

    def share(start: int, stop: int) -> None:
        if axis == x.ndim - 1:
            np.matmul(lines[start:stop, :, 0], matrix.T, out=out[start:stop, :, 0])
        elif axis:
            np.matmul(matrix, lines[start:stop], out=out[start:stop])
        else:
            np.matmul(matrix[start:stop], lines[0], out=out[0, start:stop])

    split_blas(share, len(lines) if axis else len(matrix), x.size)
    return out.reshape(x.shape)


class SeparableInverse(Inverse):
    """The inverse of a separable fit.

    `definite` says that A needs no pivoting. The solve is multiplied by the windows `before` and `after` it.
    """

    def __init__(self, A: Operator, fit: SeparableFit, definite: bool, before: Any = None, after: Any = None) -> None:
        self._grid, self._line_axis = A.grid, fit.line_axis
        sides = tuple(fit.axes[a].side if a in fit.axes else "" for a in range(A.dim))
        self._transform = SeparableTransform(sides, A.grid)
        modes = {a: axis.modes() for a, axis in fit.axes.items()}
        self._matrices = {
            a: (mode.analysis, mode.synthesis)
            for a, mode in modes.items()
            if mode.analysis is not None is not mode.synthesis
        }
        weights = functools.reduce(np.kron, [np.stack([mode.m, mode.k]) for mode in modes.values()])
        self._before, self._after = before, after
        for a, axis in fit.axes.items():
            scale = axis.mass[:, axis.centre]
            if axis.side and np.abs(scale - scale[0]).max() <= 1e-14 * abs(scale[0]):
                weights = weights * scale[0]
            elif axis.side:
                self._before = along(1 / scale, a, A.dim) * (1 if self._before is None else self._before)

        # Only the mode that is constant across the lines can be singular; a pin then picks one solution.
        sizes = np.tensordot(np.median(np.abs(weights), 1), np.abs(fit.bands).sum(2), 1)
        floats = (np.abs(fit.bands[0].sum(1) * weights[0, 0]) <= 2e-15 * sizes).all()
        pins = floats * ~weights[1:].any(0) * weights[0] * (np.abs(fit.bands[0]).max() or sizes.max())
        self._lines: _DefiniteLines | _PivotedLines
        if definite and is_tridiagonal(A, fit) and not np.iscomplexobj(weights) and not np.iscomplexobj(fit.bands):
            self._lines = _DefiniteLines(fit.bands, weights, pins)
        else:
            self._lines = _PivotedLines(fit.bands, weights, pins, A.periodic[fit.line_axis])
        names = "/".join(
            dict.fromkeys(f"{axis.side} boundaries" if axis.side else "eigenvectors" for axis in fit.axes.values())
        )
        self.description = f"fast diagonalisation ({names})"

    def apply(self, r: Array) -> Array:
        x = r.reshape(self._grid) if self._before is None else r.reshape(self._grid) * self._before
        for axis, (analysis, _) in self._matrices.items():
            x = _times(analysis, x, axis)
        x = self._transform.forward(torch.from_numpy(x)).numpy()
        lines = np.ascontiguousarray(np.moveaxis(x, self._line_axis, 0))
        x = np.moveaxis(self._lines.solve(lines.reshape(len(lines), -1)).reshape(lines.shape), 0, self._line_axis)
        x = self._transform.inverse(torch.from_numpy(np.ascontiguousarray(x)), overwrite=True).numpy()
        for axis, (_, synthesis) in self._matrices.items():
            x = _times(synthesis, x, axis)
        x = x if self._after is None else x * self._after
        return np.ascontiguousarray(x if r.dtype.kind == "c" else x.real).reshape(-1)

    def adjoint(self) -> "SeparableInverse":
        other = copy.copy(self)
        other._lines = self._lines.adjoint()
        other._matrices = {a: (back.conj().T, forth.conj().T) for a, (forth, back) in self._matrices.items()}
        other._before, other._after = (None if w is None else w.conj() for w in (self._after, self._before))
        return other


def separable_fit(system: LinearSystem) -> SeparableFit | None:
    A = system.facts.stencil
    return fit_separable(A) if A is not None and system.on_host else None


def differs_locally(system: LinearSystem, fit: SeparableFit) -> bool:
    """Return whether A differs from its separable fit in a few rows at most."""
    return fit.share < _LOCAL_SHARE and system.facts.isolated_points <= _LOCAL_POINTS


def _scatters(system: LinearSystem, fit: SeparableFit) -> bool:
    """Return whether A holds waves in 3D that leave through its sides, in a medium that is far from stratified."""
    return len(system.facts.A.grid) == 3 and system.facts.open_waves and not differs_locally(system, fit)


class FastDiagonalisation(Method):
    """Fast diagonalisation, which is exact if the operator is separable, and otherwise a preconditioner."""

    name = "fast_diagonalisation"
    tier = Tier.ANALYTIC
    symmetric = needs_grid = True

    def unmet_need(self, system: LinearSystem) -> str | None:
        if system.remembered(separable_fit) is None:
            return "the grid has one axis, or convection makes the modes of an axis nearly parallel"
        return None

    def _fit(self, system: LinearSystem) -> SeparableFit:
        fit = system.remembered(separable_fit)
        assert fit is not None
        return fit

    def effort(self, system: LinearSystem) -> Effort:
        return self._fit(system).effort(system.unknowns)

    def iteration(self, system: LinearSystem) -> Iteration:
        return Iteration(system.krylov, exact=self._fit(system).exact)

    def setup(self, system: LinearSystem) -> SeparableInverse:
        facts, fit = system.facts, self._fit(system)
        assert facts.stencil is not None
        if _scatters(system, fit):
            fit, factor, _ = stratified(facts.stencil, fit, facts.absorption_sign)
            return SeparableInverse(facts.stencil, fit, definite=False, before=factor)
        if not facts.elliptic or differs_locally(system, fit):
            return SeparableInverse(facts.stencil, fit, facts.elliptic)
        window = np.sqrt(np.abs(fit.diagonal() / host(facts.stencil.diagonal[0])))
        return SeparableInverse(facts.stencil, fit, True, window, window)
