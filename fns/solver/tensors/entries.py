"""An operator that is given as tensors, seen as one tensor of values on a fixed pattern.

Everything here is plain out-of-place torch, so it can be differentiated again and batched by `vmap`.
"""

import warnings
from dataclasses import replace
from typing import Any, Protocol

import scipy.sparse
import torch
from torch import Tensor

from fns.operators.operator import AnyOperator, inside_grid
from fns.operators.stencil import Stencil, stencil_operator
from fns.runtime.compiling import portable
from fns.structure.layout import checked_stencil, read_operator


class Entries(Protocol):
    """The entries of an operator. Vectors are (columns, unknowns), and `pattern` holds any tensors of indices."""

    values: Tensor
    pattern: tuple[Tensor, ...]

    def operator(self, values: Tensor, grid: Any, needs_grid: bool) -> AnyOperator: ...

    def product(self, values: Tensor, x: Tensor, adjoint: bool) -> Tensor: ...

    def outer(self, y: Tensor, x: Tensor) -> Tensor:
        """Return the entries of Σ y xᴴ on the pattern."""


class _StencilEntries:
    pattern: tuple[Tensor, ...] = ()

    def __init__(self, A: Stencil) -> None:
        self._A = stencil_operator(A)
        self.values = self._A.coefficients[0]

    def operator(self, values: Tensor, grid: Any, needs_grid: bool) -> AnyOperator:
        return checked_stencil(replace(self._A, coefficients=values.detach().clone()[None]), grid)

    def _inside(self) -> Tensor:
        return inside_grid(self._A.offsets, self._A.grid, self._A.periodic).to(self._A.device)

    def _neighbours(self, x: Tensor) -> Tensor:
        x, axes = x.reshape(len(x), *self._A.grid), tuple(range(1, self._A.dim + 1))
        return torch.stack([x.roll([-step for step in offset], axes) for offset in self._A.offsets], 1) * self._inside()

    def product(self, values: Tensor, x: Tensor, adjoint: bool) -> Tensor:
        if not adjoint:
            return (values * self._neighbours(x)).sum(1).reshape(x.shape)
        terms = values.conj() * self._inside() * x.reshape(len(x), 1, *self._A.grid)
        axes = tuple(range(1, self._A.dim + 1))
        shifted = [term.roll(offset, axes) for term, offset in zip(terms.unbind(1), self._A.offsets, strict=True)]
        return torch.stack(shifted).sum(0).reshape(x.shape)

    def outer(self, y: Tensor, x: Tensor) -> Tensor:
        products = (y.reshape(len(y), 1, *self._A.grid) * self._neighbours(x).conj()).sum(0)
        return products.sum(tuple(range(1, self._A.dim + 1)), keepdim=True) if self._A.is_constant else products


class _DenseEntries:
    pattern: tuple[Tensor, ...] = ()

    def __init__(self, A: Tensor) -> None:
        self.values = A

    def operator(self, values: Tensor, grid: Any, needs_grid: bool) -> AnyOperator:
        return read_operator(values, grid, needs_grid)

    def product(self, values: Tensor, x: Tensor, adjoint: bool) -> Tensor:
        return x @ (values.conj() if adjoint else values.T).to(x.dtype)

    def outer(self, y: Tensor, x: Tensor) -> Tensor:
        return y.T @ x.conj()


class _SparseEntries:
    def __init__(self, A: Tensor) -> None:
        if A.ndim != 2 or A.dense_dim():
            read_operator(A)  # refuses it in the usual words
        self._constructed = not A.is_leaf
        self._shape, coalesced = tuple(A.shape), A.to_sparse_coo().coalesce()
        self.values, self.pattern = coalesced.values(), tuple(coalesced.indices())

    def operator(self, values: Tensor, grid: Any, needs_grid: bool) -> AnyOperator:
        wide = values.to(torch.complex128 if values.is_complex() else torch.float64).numpy(force=True)
        matrix = scipy.sparse.csr_array((wide, tuple(index.numpy(force=True) for index in self.pattern)), self._shape)
        return read_operator(matrix, grid, needs_grid, values.device)

    def product(self, values: Tensor, x: Tensor, adjoint: bool) -> Tensor:
        rows, columns = self.pattern[:: -1 if adjoint else 1]
        terms = (values.conj() if adjoint else values) * x[:, columns]
        return terms.new_zeros(x.shape).index_add(1, rows, terms)

    def outer(self, y: Tensor, x: Tensor) -> Tensor:
        if torch.is_grad_enabled() and self._constructed:
            warnings.warn(
                "torch differentiates its sparse constructors only once, so a second derivative in the values that A "
                "was built from would be wrong; give A as an fns.Stencil or a dense tensor",
                RuntimeWarning,
                stacklevel=1,
            )
        return (y[:, self.pattern[0]] * x[:, self.pattern[1]].conj()).sum(0)


def tensors_of(A: Any) -> list[Tensor]:
    return [value for value in (A.entries.values() if isinstance(A, Stencil) else [A]) if isinstance(value, Tensor)]


def entries_of(A: Stencil | Tensor) -> Entries:
    """Return the entries as they are now."""
    if isinstance(A, Stencil):
        return _StencilEntries(A)
    return (_DenseEntries if A.layout == torch.strided else _SparseEntries)(portable(A))
