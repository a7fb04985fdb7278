"""A sparse triangular solve with gradients, for correctors that predict a factor."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from fns.errors import require
from fns.kernels.sparse_triangle import row_depths, substitute_backward, substitute_forward
from fns.runtime.compiling import host
from fns.runtime.concurrency import cached_property


class SparseTriangle:
    """The lower triangular matrix with `L[rows[e], columns[e]] = values[e]`.

    `solve` is differentiable in the values and in b. The CPU takes one row after another. Other devices take all rows
    of one depth at once, after one copy of the pattern to the host.

    Args:
        rows: the row of each entry, in any order. No entry may come twice.
        columns: its column, which is at most its row. Every diagonal entry must be there.
        values: real or complex numbers.

    Example:
        >>> import fns, torch
        >>> L = fns.SparseTriangle(torch.tensor([0, 1, 1]), torch.tensor([0, 0, 1]), torch.tensor([2.0, 1.0, 4.0]))
        >>> L.solve(torch.tensor([2.0, 9.0])).tolist()
        [1.0, 2.0]
    """

    def __init__(self, rows: Tensor, columns: Tensor, values: Tensor) -> None:
        is_list = rows.ndim == 1 and len(rows) and rows.shape == columns.shape == values.shape
        require(is_list, "rows, columns and values must be vectors of one length, which is not zero")
        i, j = (host(index).astype(np.int64) for index in (rows, columns))
        require(((j >= 0) & (j <= i)).all(), "an entry is outside the lower triangle; keep those with column <= row")
        self.size = int(i.max()) + 1
        order = np.argsort(places := i * self.size + j, kind="stable")
        require(np.diff(places[order]).all(), "an entry comes twice; add up such values first")
        require((i == j).sum() == self.size, "a diagonal entry is missing, so L is singular")
        self._rows, self._columns = i[order], j[order]
        self._starts = np.r_[0, np.bincount(i).cumsum()]
        self._indices = torch.from_numpy(np.stack([self._rows, self._columns])).to(values.device)
        self._values = values.index_select(0, torch.from_numpy(order).to(values.device))

    def solve(self, b: Tensor, adjoint: bool = False) -> Tensor:
        """Return L⁻¹ b, or with `adjoint` L⁻ᴴ b, in the shape of b.

        Args:
            b: one right-hand side or several, each as `size` consecutive entries of `b.flatten()`.
            adjoint: whether to solve with the conjugate transpose.
        """
        require(b.numel() % self.size == 0, f"b has shape {tuple(b.shape)}, but L has {self.size} rows")
        dtype = torch.promote_types(torch.promote_types(b.dtype, self._values.dtype), torch.float32)
        return _Substitution.apply(self._values.to(dtype), b.to(dtype).reshape(-1, self.size), self, adjoint).view(
            b.shape
        )

    @cached_property
    def _levels(self) -> list[tuple[Tensor, Tensor, Tensor]]:
        """For each depth: its rows, their diagonal entries, and their other entries."""
        depths, diagonal = row_depths(self._starts, self._columns), self._starts[1:] - 1
        others = np.flatnonzero(self._rows != self._columns)

        def by_depth(items: np.ndarray, keys: np.ndarray) -> tuple[Tensor, ...]:
            counts = np.bincount(keys, minlength=depths.max() + 1).tolist()
            return torch.from_numpy(items[np.argsort(keys, kind="stable")]).to(self._values.device).split(counts)

        parts = by_depth(np.arange(self.size), depths), by_depth(diagonal, depths)
        return list(zip(*parts, by_depth(others, depths[self._rows[others]]), strict=True))

    def _substitute(self, values: Tensor, b: Tensor, adjoint: bool) -> Tensor:
        if b.is_cpu:
            kernel, x = substitute_backward if adjoint else substitute_forward, host(b).copy()
            for vector in x:
                kernel(self._starts, self._columns, host(values), vector)
            return torch.from_numpy(x)
        y, (rows, columns) = b.clone(), self._indices
        for level, diagonal, entries in reversed(self._levels) if adjoint else self._levels:
            if adjoint:
                y[:, level] /= values[diagonal].conj()
                y.index_add_(1, columns[entries], -values[entries].conj() * y[:, rows[entries]])
            else:
                y.index_add_(1, rows[entries], -values[entries] * y[:, columns[entries]])
                y[:, level] /= values[diagonal]
        return y


class _Substitution(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, values: Tensor, b: Tensor, L: SparseTriangle, adjoint: bool) -> Tensor:
        ctx.L, ctx.adjoint, x = L, adjoint, L._substitute(values, b, adjoint)
        ctx.save_for_backward(values, x)
        return x

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, Tensor, None, None]:
        (values, x), (rows, columns) = ctx.saved_tensors, ctx.L._indices
        y = _Substitution.apply(values, grad, ctx.L, not ctx.adjoint)
        left, right = (x, y) if ctx.adjoint else (y, x)
        return -(left.index_select(1, rows) * right.index_select(1, columns).conj()).sum(0), y, None, None
