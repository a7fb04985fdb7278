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

from fns.kernels.sparse import Matrix
from fns.preconditioners.direct.factors import planar_effort, symmetric_factors, takes_pardiso
from fns.preconditioners.inverse import Inverse
from fns.preconditioners.linear_system import LinearSystem
from fns.preconditioners.method import Method
from fns.preconditioners.work import Effort, Work
from fns.runtime.compiling import Array
from fns.runtime.memory import memory_limit
from fns.runtime.threads import for_each
from fns.structure.waveguide import Planes, Waveguide, find_waveguide
from fns.structure.yee_grid import YeeGrid

_NULL_MODE = 1e-12  # a smaller relative eigenvalue is zero


def waveguide_of(system: LinearSystem) -> Waveguide | None:
    grid = system.facts.yee_grid
    return find_waveguide(grid) if grid is not None and grid.has_waves else None


@dataclass(frozen=True)
class _Modes:
    """The modes of one kind of `edges`. Those that the two kinds share come first, in the same order."""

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
        # SciPy never frees SuperLU's factors from another thread than the one that made them, so those are made here.
        shared = self._work if takes_pardiso(fixed.shape[0]) else 0
        self._factors = for_each(factor, range(max(len(T.edges), len(X.edges))), shared)
        self._apart, self._diagonal, self._phases = grid.apart, grid.diagonal[grid.apart], grid.phases
        self.description = f"sparse LU of the cross-section for {len(self._factors)} modes along the guide"

    def apply(self, r: Array) -> Array:
        r, widths = r * self._phases, [modes.edges.shape[1] for modes in self._modes]
        amplitudes, x = np.zeros((len(self._factors), sum(widths)), self._dtype), np.empty_like(r)
        pieces = list(zip(self._modes, np.split(amplitudes, widths[:1], 1), strict=True))
        for modes, part in pieces:
            part[: len(modes.edges)] = modes.analysis @ r[modes.edges]

        def solve(mode: int) -> None:
            amplitudes[mode] = self._factors[mode].solve(amplitudes[mode], self._trans)

        for_each(solve, range(len(amplitudes)), self._work)
        for modes, part in pieces:
            values = modes.synthesis @ part[: len(modes.edges)]
            x[modes.edges] = values if r.dtype.kind == "c" else values.real
        x[self._apart] = r[self._apart] / self._diagonal
        return x * self._phases

    def adjoint(self) -> "WaveguideInverse":
        other = copy.copy(self)
        other._modes, other._diagonal = [modes.adjoint() for modes in self._modes], self._diagonal.conj()
        other._trans, other._phases = "H" if self._trans == "N" else "N", self._phases.conj()
        return other


class WaveguideModes(Method):
    name = "waveguide_modes"

    def unmet_need(self, system: LinearSystem) -> str | None:
        if system.remembered(waveguide_of) is None:
            return "no straight waveguide runs through a 3D Yee grid"
        if self.effort(system).setup.filled * np.dtype(complex).itemsize > 2 * memory_limit():
            return "the factors of the cross-sections would not fit in memory"
        return None

    def effort(self, system: LinearSystem) -> Effort:
        guide = system.remembered(waveguide_of)
        assert guide is not None
        modes = len(guide.across.edges)
        section = planar_effort(system.unknowns / modes)
        return Effort(section.setup * modes, section.iteration * modes + Work(flops=4 * modes * system.unknowns))

    def setup(self, system: LinearSystem) -> WaveguideInverse:
        grid, guide = system.facts.yee_grid, system.remembered(waveguide_of)
        assert grid is not None and guide is not None
        return WaveguideInverse(grid, guide, np.complex128 if system.linear else np.complex64)
