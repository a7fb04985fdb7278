"""An operator without a grid in plain torch, so that it has gradients, any precision and any device."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import scipy.sparse
import torch
from torch import Tensor

from fns.operators.batches import joined_or_none, padded
from fns.runtime.concurrency import cached_property


class Edges(NamedTuple):
    """The entries A[rows[e], columns[e]] = values[e], with the diagonal. Unknowns are in row-major order.

    A batch is one block-diagonal matrix, so the indices are those of `x.flatten()`.
    """

    rows: Tensor
    columns: Tensor
    values: Tensor

    @staticmethod
    def of(matrix: scipy.sparse.csr_array) -> "Edges":
        entries = matrix.tocoo()
        return Edges(torch.tensor(entries.row).long(), torch.tensor(entries.col).long(), torch.tensor(entries.data))


@dataclass(frozen=True, eq=False)
class GraphOperator:
    """What a smoother or corrector sees of a matrix without a grid. Vectors are (batch, unknowns).

    A batch has the members' own `sizes`. Identity rows fill each member up to `points`.
    """

    edges: Edges
    unknowns: int
    sizes: tuple[int, ...] = ()
    solution: Tensor | None = None
    dim = 1
    is_constant = False
    field = None

    @staticmethod
    def of(matrix: scipy.sparse.csr_array) -> "GraphOperator":
        return GraphOperator(Edges.of(matrix), matrix.shape[0])

    @property
    def stacking_key(self) -> tuple[object, ...]:
        return self.dtype, self.solution is None

    @staticmethod
    def stack(graphs: Sequence["GraphOperator"]) -> "GraphOperator":
        unknowns, blocks = max(graph.unknowns for graph in graphs), []
        for k, graph in enumerate(graphs):
            (rows, columns, values), filling = graph.edges, torch.arange(graph.unknowns, unknowns, device=graph.device)
            rows, columns = (torch.cat([index, filling]) + k * unknowns for index in (rows, columns))
            blocks.append((rows, columns, torch.cat([values, values.new_ones(len(filling))])))
        edges = Edges(*(torch.cat(part) for part in zip(*blocks, strict=True)))
        solutions = [None if graph.solution is None else padded(graph.solution, unknowns) for graph in graphs]
        return GraphOperator(edges, unknowns, tuple(graph.unknowns for graph in graphs), joined_or_none(solutions))

    def part(self, members: list[int]) -> "GraphOperator":
        """Return the graphs at these places of the batch."""
        graphs = []
        for k in members:
            start, size = k * self.unknowns, self.sizes[k] if self.sizes else self.unknowns
            inside = (self.edges.rows >= start) & (self.edges.rows < start + size)
            rows, columns, values = (part[inside] for part in self.edges)
            solution = None if self.solution is None else self.solution[k : k + 1, :size]
            graphs.append(GraphOperator(Edges(rows - start, columns - start, values), size, (), solution))
        return GraphOperator.stack(graphs)

    def without_solution(self) -> "GraphOperator":
        return self if self.solution is None else replace(self, solution=None)

    @property
    def batch(self) -> int:
        return max(len(self.sizes), 1)

    @property
    def points(self) -> int:
        """Users' networks may know `unknowns` by this name."""
        return self.unknowns

    @property
    def grid(self) -> tuple[int, ...]:
        return (self.unknowns,)

    @property
    def dtype(self) -> torch.dtype:
        return self.edges.values.dtype

    @property
    def device(self) -> torch.device:
        return self.edges.values.device

    def _row_totals(self, terms: Tensor) -> Tensor:
        return (
            terms.new_zeros(len(terms), self.batch * self.unknowns)
            .index_add(1, self.edges.rows, terms)
            .view(-1, self.unknowns)
        )

    @cached_property
    def diagonal(self) -> Tensor:
        return self._row_totals((self.edges.values * (self.edges.rows == self.edges.columns))[None])

    @cached_property
    def coupling(self) -> Tensor:
        """Σ |off-diagonal entries| of each row."""
        return self._row_totals((self.edges.values.abs() * (self.edges.rows != self.edges.columns))[None])

    def apply(self, x: Tensor) -> Tensor:
        return self._row_totals(
            self.edges.values * x.reshape(-1, self.batch * self.unknowns).index_select(1, self.edges.columns)
        )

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
        solution = None if self.solution is None else self.solution.to(device)
        return replace(self, edges=Edges(*(part.to(device) for part in self.edges)), solution=solution)

    def tocsr(self) -> scipy.sparse.csr_array:
        rows, columns, values = (part.numpy(force=True) for part in self.edges)
        index = "int32" if len(values) < 2**31 else "int64"
        return scipy.sparse.csr_array((values, (rows.astype(index), columns.astype(index))), (self.unknowns,) * 2)
