"""Maxwell's equations round a straight waveguide: modes along its axis, and a direct solve of each cross-section.

That is the exact inverse for the guide alone, at any contrast and however strong the PML that it runs into. With T the
edges across the axis and X those along it, that operator is

    [[M_T ⊗ B_T + E M_X⁻¹ Eᵀ ⊗ C,   E ⊗ F   ],
     [Eᵀ ⊗ Fᵀ,                      M_X ⊗ B_X]]

where M_T and M_X are diagonal, and E is a difference along the axis.
"""

import copy
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from fns.kernels.compiling import Array
from fns.kernels.sparse import Matrix
from fns.kernels.threads import for_each
from fns.memory import memory_limit
from fns.operators.operator import Operator
from fns.preconditioners.base import Estimate, Preconditioner, Tier
from fns.preconditioners.direct.factors import symmetric_factors
from fns.preconditioners.inverse import Inverse
from fns.preconditioners.linear_system import LinearSystem
from fns.reading.yee_grid import YeeGrid

# The cross-section of this plane is the guide's. It lies in the PML, where a misfit would cost most.
_REFERENCE = 1
_MOST_DIFFERING, _LEAST_GAIN, _NULL_MODE = 0.25, 0.002, 1e-12
# Nanoseconds per unknown, and for a cross-section of m edges, per √m. Entries of the factors per unknown and log m.
_SETUP, _FACTORING, _ITERATION, _SUBSTITUTING, _FILL = 1000, 15, 60, 1, 8
_ITERATIONS, _PER_ROOT_OF_SHARE = 4, 300


@dataclass(frozen=True)
class Planes:
    """The edges (planes, edges in each) of one kind, and how their entries grow from plane to plane."""

    edges: Array
    weights: Array

    @staticmethod
    def of(grid: YeeGrid, edges: Array) -> "Planes":
        rows, columns = (edges[:, own] for own in _a_coupling(grid, edges[len(edges) // 2], edges[len(edges) // 2]))
        weights = grid.entries(rows, columns).diagonal()
        return Planes(edges, weights / weights[len(edges) // 2])

    def media(self, mass: Array) -> Array:
        return mass[self.edges] / self.weights[:, None]

    def differing(self, mass: Array) -> float:
        media = self.media(mass)
        return float((np.abs(media - media[_REFERENCE]) > 1e-4 * np.abs(media)).mean())

    def cross_section(self, grid: YeeGrid) -> Matrix:
        """The middle plane's couplings, with the medium of the reference."""
        middle, media = len(self.edges) // 2, self.media(grid.mass)
        return grid.entries(self.edges[middle], self.edges[middle]) + sp.diags_array(media[_REFERENCE] - media[middle])


def _a_coupling(grid: YeeGrid, rows: Array, columns: Array) -> tuple[int, int]:
    row = len(rows) // 2 + int(len(rows) ** 0.5) // 3
    entries = grid.entries(rows[row : row + 1], columns).toarray()[0] * (columns != rows[row])
    return row, int(np.abs(entries).argmax())


@dataclass(frozen=True)
class Waveguide:
    """`share` of the edges differ from the straight guide."""

    across: Planes
    along: Planes
    share: float

    def difference(self, grid: YeeGrid) -> tuple[Array, Matrix]:
        """E and F."""
        T, X = self.across.edges, self.along.edges
        middle = len(T) // 2
        row, column = _a_coupling(grid, T[middle], X[middle])
        E = grid.entries(T[:, row], X[:, column]).toarray()
        return E / E[middle, middle], grid.entries(T[middle], X[middle])

    def stretch(self, grid: YeeGrid) -> float:
        """About the largest |s| of the PML that the guide runs into."""
        steps = np.abs(self.difference(grid)[0]) / np.sqrt(np.abs(np.outer(self.across.weights, self.along.weights)))
        return float(1 / steps.max(1).min())


def _find_waveguide(system: LinearSystem) -> Waveguide | str:
    grid = system.facts.yee_grid if system.on_host else None
    if grid is None or not grid.has_waves:
        return "A is no wave operator on a 3D Yee grid, or is not on the CPU"
    if not all(isinstance(own, Operator) and own.dim == 3 for own in grid.scalar_operators):
        return "the edges of an axis do not fill a box"
    boxes, guides = [edges.reshape(own.grid) for edges, own in zip(grid.axes, grid.scalar_operators, strict=True)], []
    for axis in range(3):
        planes = [np.moveaxis(box, axis, 0).reshape(box.shape[axis], -1) for box in boxes]
        # Edges along the axis are not coupled to their like in the next plane.
        is_along = [not grid.entries(own[len(own) // 2], own[len(own) // 2 + 1]).nnz for own in planes]
        others = [own for own, along in zip(planes, is_along, strict=True) if not along]
        if len(others) != 2 or len(others[0]) != len(others[1]):
            return "the axes' edges are numbered in different orders"
        across, along = Planes.of(grid, np.hstack(others)), Planes.of(grid, planes[is_along.index(True)])
        guides.append(Waveguide(across, along, across.differing(grid.mass)))
    best, second, _ = sorted(guides, key=lambda guide: guide.share)
    if best.share > _MOST_DIFFERING or second.share - best.share < _LEAST_GAIN:
        return "no straight waveguide runs through the grid"
    return best


def find_waveguide(system: LinearSystem) -> Waveguide | str:
    return system.remembered(_find_waveguide)


@dataclass(frozen=True)
class _Modes:
    """Of the edges `edges`. The modes that the two kinds share come first, in the same order."""

    edges: Array
    analysis: Array
    synthesis: Array

    @staticmethod
    def of(planes: Planes, vectors: Array) -> "_Modes":
        return _Modes(planes.edges, np.linalg.inv(vectors) / planes.weights, vectors)

    def adjoint(self) -> "_Modes":
        return _Modes(self.edges, self.synthesis.conj().T, self.analysis.conj().T)


class WaveguideInverse(Inverse):
    def __init__(self, grid: YeeGrid, guide: Waveguide, dtype: Any) -> None:
        T, X, middle = guide.across, guide.along, len(guide.across.edges) // 2
        E, F = guide.difference(grid)
        K = E @ (E.T / X.weights[:, None])
        root = np.sqrt(T.weights.astype(complex))
        values, vectors = np.linalg.eig(K / np.outer(root, root))
        order = np.argsort(-np.abs(values))
        values, vectors = values[order], vectors[:, order] / root[:, None]
        paired = np.count_nonzero(np.abs(values) > _NULL_MODE * np.abs(values[0]))
        slopes = E.T @ vectors[:, :paired] / np.sqrt(values[:paired]) / X.weights[:, None]
        level = scipy.linalg.svd(E / np.abs(E).max(1, keepdims=True))[2][paired:].conj().T
        self._modes = [_Modes.of(T, vectors), _Modes.of(X, np.c_[slopes, level])]
        C = grid.entries(T.edges[middle], T.edges[middle + 1]) / K[middle, middle + 1]
        B_T, B_X = T.cross_section(grid) - K[middle, middle] * C, X.cross_section(grid)
        fixed, linear = sp.block_diag([B_T, B_X], "csr"), sp.block_array([[None, F], [F.T, None]], format="csr")
        quadratic = sp.block_diag([C, Matrix(B_X.shape)], "csr")

        def factor(mode: int) -> Any:
            value = values[mode] if mode < paired else 0
            section = Matrix(fixed + np.sqrt(value) * linear + value * quadratic).astype(dtype)
            section.sort_indices()
            return symmetric_factors(section)

        self._work, self._dtype, self._trans = 100 * len(grid.mass), dtype, "N"
        self._factors = for_each(factor, range(max(len(T.edges), len(X.edges))), self._work)
        self._apart, self._diagonal, self._turn = grid.apart, grid.diagonal[grid.apart], grid.turn
        self.description = f"sparse LU of the cross-section for {len(self._factors)} modes along the guide"

    def apply(self, r: Array) -> Array:
        r, widths = r * self._turn, [own.edges.shape[1] for own in self._modes]
        amplitudes, x = np.zeros((len(self._factors), sum(widths)), self._dtype), np.empty_like(r)
        pieces = list(zip(self._modes, np.split(amplitudes, widths[:1], 1), strict=True))
        for own, part in pieces:
            part[: len(own.edges)] = own.analysis @ r[own.edges]

        def solve(mode: int) -> None:
            amplitudes[mode] = self._factors[mode].solve(amplitudes[mode], self._trans)

        for_each(solve, range(len(amplitudes)), self._work)
        for own, part in pieces:
            values = own.synthesis @ part[: len(own.edges)]
            x[own.edges] = values if r.dtype.kind == "c" else values.real
        x[self._apart] = r[self._apart] / self._diagonal
        return x * self._turn

    def adjoint(self) -> "WaveguideInverse":
        other = copy.copy(self)
        other._modes, other._diagonal = [own.adjoint() for own in self._modes], self._diagonal.conj()
        other._trans, other._turn = "H" if self._trans == "N" else "N", self._turn.conj()
        return other


class WaveguideModes(Preconditioner):
    name = "waveguide_modes"
    tier = Tier.UNLEARNED

    def estimate(self, system: LinearSystem) -> Estimate | str:
        if isinstance(guide := find_waveguide(system), str):
            return guide
        section = system.unknowns / len(guide.across.edges)
        if _FILL * np.log(section) * system.unknowns * np.dtype(complex).itemsize > 2 * memory_limit():
            return "the factors of the cross-sections would not fit in memory"
        setup, iteration = _SETUP + _FACTORING * section**0.5, _ITERATION + _SUBSTITUTING * section**0.5
        return Estimate(system.cost(setup, iteration, _ITERATIONS + _PER_ROOT_OF_SHARE * guide.share**0.5))

    def setup(self, system: LinearSystem) -> WaveguideInverse:
        grid, guide = system.facts.yee_grid, find_waveguide(system)
        assert grid is not None and not isinstance(guide, str)
        return WaveguideInverse(grid, guide, np.complex128 if system.linear else np.complex64)
