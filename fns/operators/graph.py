"""An operator without a grid in plain torch, so that it has gradients, any precision and any device."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import scipy.sparse
import torch
from torch import Tensor

from fns.concurrency import cached_property


class Edges(NamedTuple):
    """A[rows[e], columns[e]] = values[e], with the unknowns numbered in row-major order. The diagonal is included."""

    rows: Tensor
    columns: Tensor
    values: Tensor

    @staticmethod
    def of(matrix: scipy.sparse.csr_array) -> "Edges":
        entries = matrix.tocoo()
        return Edges(torch.tensor(entries.row).long(), torch.tensor(entries.col).long(), torch.tensor(entries.data))


@dataclass(frozen=True, eq=False)
class GraphOperator:
    """What a smoother or corrector sees of a matrix without a grid. Vectors are (batch, unknowns)."""

    edges: Edges
    points: int
    dim = batch = 1
    is_constant = False

    @staticmethod
    def of(matrix: scipy.sparse.csr_array) -> "GraphOperator":
        return GraphOperator(Edges.of(matrix), matrix.shape[0])

    @property
    def grid(self) -> tuple[int, ...]:
        return (self.points,)

    @property
    def dtype(self) -> torch.dtype:
        return self.edges.values.dtype

    @property
    def device(self) -> torch.device:
        return self.edges.values.device

    def _row_totals(self, terms: Tensor) -> Tensor:
        return terms.new_zeros(len(terms), self.points).index_add(1, self.edges.rows, terms)

    @cached_property
    def diagonal(self) -> Tensor:
        return self._row_totals((self.edges.values * (self.edges.rows == self.edges.columns))[None])

    @cached_property
    def coupling(self) -> Tensor:
        """Σ |off-diagonal entries| of each row."""
        return self._row_totals((self.edges.values.abs() * (self.edges.rows != self.edges.columns))[None])

    def apply(self, x: Tensor) -> Tensor:
        return self._row_totals(self.edges.values * x.index_select(1, self.edges.columns))

    def residual(self, x: Tensor, f: Tensor) -> Tensor:
        return f - self.apply(x)

    def relax(self, x: Tensor, f: Tensor, weight: Tensor) -> Tensor:
        return x + weight * self.residual(x, f)

    def _with_values(self, values: Tensor) -> "GraphOperator":
        return replace(self, edges=self.edges._replace(values=values))

    def magnitudes(self) -> "GraphOperator":
        return self._with_values(self.edges.values.abs())

    def in_precision(self, real_type: torch.dtype) -> "GraphOperator":
        dtype = real_type.to_complex() if self.dtype.is_complex else real_type
        return self if dtype == self.dtype else self._with_values(self.edges.values.to(dtype))

    def to(self, device: torch.device) -> "GraphOperator":
        return replace(self, edges=Edges(*(part.to(device) for part in self.edges)))

    def tocsr(self) -> scipy.sparse.csr_array:
        rows, columns, values = (part.numpy(force=True) for part in self.edges)
        index = "int32" if len(values) < 2**31 else "int64"
        return scipy.sparse.csr_array((values, (rows.astype(index), columns.astype(index))), (self.points,) * 2)
