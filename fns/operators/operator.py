"""The matrix-free operator that every other layer works with."""

import math
import threading
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from fns.kernels.compiling import Offsets, host
from fns.kernels.rows import off_diagonal_size
from fns.kernels.stencil import overlaps, stencil_sweep
from fns.kernels.vectors import scaled


class _Tally(threading.local):
    points = 0


# Grid points that operators have been applied at in this thread, from which evaluation counts products with A.
APPLIED = _Tally()


def opposite(offset: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(-step for step in offset)


def unit_offset(dim: int, axis: int, step: int) -> tuple[int, ...]:
    return tuple(step if other == axis else 0 for other in range(dim))


@dataclass(frozen=True, eq=False)
class Operator:
    """A batch of stencils on one grid: (A x)[i] = Σₛ coefficients[s, i] · x[i + offsets[s]].

    `coefficients` is (batch, offsets, *grid), or (batch, offsets, 1, …) for constant stencils. Offsets are sorted and
    include the centre. x is zero outside the grid, and so are per-point coefficients that point there.
    """

    offsets: Offsets
    coefficients: Tensor
    grid: tuple[int, ...]
    periodic: tuple[bool, ...]

    @staticmethod
    def from_entries(
        entries: Mapping[tuple[int, ...], Any], grid: Sequence[int], periodic: Sequence[bool] | None = None
    ) -> "Operator":
        """One double-precision operator from {offset: number or array that broadcasts to the grid}."""
        grid, dim = tuple(grid), len(grid)
        wraps = tuple(periodic or (False,) * dim)
        entries = {(0,) * dim: 0.0, **entries}
        offsets = tuple(sorted(entries))
        values = [v if isinstance(v := entries[offset], Tensor) else torch.tensor(np.array(v)) for offset in offsets]
        dtype = torch.complex128 if any(value.is_complex() for value in values) else torch.float64
        device = next((value.device for value in values if not value.is_cpu), torch.device("cpu"))
        if all(value.numel() == 1 for value in values):
            constants = torch.stack([value.to(device, dtype).reshape(()) for value in values])
            return Operator(offsets, constants.view(1, -1, *(1,) * dim), grid, wraps)
        planes = torch.zeros(1, len(offsets), *grid, dtype=dtype, device=device)
        for s, (offset, value) in enumerate(zip(offsets, values, strict=True)):
            for rows, _ in overlaps(offset, grid, wraps):
                planes[0, s][rows] = value.to(device, dtype).expand(grid)[rows]
        return Operator(offsets, planes, grid, wraps)

    @staticmethod
    def stack(operators: Sequence["Operator"]) -> "Operator":
        return replace(operators[0], coefficients=torch.cat([A.coefficients for A in operators]))

    @property
    def dim(self) -> int:
        return len(self.grid)

    @property
    def points(self) -> int:
        return math.prod(self.grid)

    @property
    def dtype(self) -> torch.dtype:
        return self.coefficients.dtype

    @property
    def is_constant(self) -> bool:
        return math.prod(self.coefficients.shape[2:]) == 1

    @cached_property
    def radii(self) -> tuple[int, ...]:
        return tuple(max(abs(offset[axis]) for offset in self.offsets) for axis in range(self.dim))

    @property
    def centre(self) -> int:
        return self.offsets.index((0,) * self.dim)

    @property
    def diagonal(self) -> Tensor:
        return self.coefficients[:, self.centre]

    @cached_property
    def coupling(self) -> Tensor:
        """Σ |off-diagonal entries| of each row."""
        return off_diagonal_size(self.coefficients, self.centre)

    @cached_property
    def row_sums(self) -> Tensor:
        return self.apply(self.coefficients.new_ones(len(self.coefficients), *self.grid))

    def _sweep(self, x: Tensor, f: Tensor | None = None, weight: Tensor | None = None) -> Tensor:
        APPLIED.points += x.numel()
        return stencil_sweep(self.coefficients, self.offsets, self.periodic, x, f, weight)

    def apply(self, x: Tensor) -> Tensor:
        return self._sweep(x)

    def residual(self, x: Tensor, f: Tensor) -> Tensor:
        return self._sweep(x, f)

    def relax(self, x: Tensor, f: Tensor, weight: Tensor) -> Tensor:
        """x + weight · (f − A x)."""
        return self._sweep(x, f, weight)

    def scaled(self, factor: float) -> "Operator":
        return replace(self, coefficients=self.coefficients * factor)

    def in_precision(self, real_type: torch.dtype) -> "Operator":
        dtype = real_type.to_complex() if self.dtype.is_complex else real_type
        return self if dtype == self.dtype else replace(self, coefficients=scaled(self.coefficients, 1.0, dtype))

    def to(self, device: torch.device) -> "Operator":
        return replace(self, coefficients=self.coefficients.to(device))

    def per_point(self) -> "Operator":
        """The same operator with a coefficient stored for every point."""
        if not self.is_constant:
            return self
        planes = self.coefficients.new_zeros(*self.coefficients.shape[:2], *self.grid)
        for s, offset in enumerate(self.offsets):
            for rows, _ in overlaps(offset, self.grid, self.periodic):
                planes[:, s][rows] = self.coefficients[:, s]
        return replace(self, coefficients=planes)

    def adjoint(self) -> "Operator":
        offsets = tuple(opposite(offset) for offset in reversed(self.offsets))
        if self.is_constant:
            return replace(self, offsets=offsets, coefficients=self.coefficients.flip(1).conj().resolve_conj())
        planes = torch.zeros_like(self.coefficients)
        for s, offset in enumerate(self.offsets):
            for rows, columns in overlaps(offset, self.grid, self.periodic):
                planes[:, -1 - s][columns] = self.coefficients[:, s][rows].conj()
        return replace(self, offsets=offsets, coefficients=planes)

    def triplets(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Values, rows and columns of the first operator of the batch."""
        index = np.arange(self.points, dtype=np.int32 if self.points < 2**31 else np.int64).reshape(self.grid)
        planes = np.broadcast_to(host(self.coefficients[0]), (len(self.offsets), *self.grid))
        pieces = [
            (plane[rows].ravel(), index[rows].ravel(), index[columns].ravel())
            for plane, offset in zip(planes, self.offsets, strict=True)
            for rows, columns in overlaps(offset, self.grid, self.periodic)
        ]
        values, rows, columns = (np.concatenate(part) for part in zip(*pieces, strict=True))
        return values, rows, columns

    def tocsr(self) -> scipy.sparse.csr_array:
        values, rows, columns = self.triplets()
        matrix = scipy.sparse.csr_array((values, (rows, columns)), shape=(self.points, self.points))
        matrix.eliminate_zeros()
        return matrix
