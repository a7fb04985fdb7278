"""An operator without a grid, with the part of `Operator`'s interface that a solve needs."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from fns.concurrency import cached_property
from fns.kernels import sparse as kernels
from fns.kernels.compiling import TINY, Array, host
from fns.kernels.profile import sparse_profile

# Assembly leaves differences of a few units in the last place between entries that are equal on paper.
ASSEMBLY_ROUNDING = 1e-11


@dataclass(frozen=True, eq=False)
class SparseOperator:
    """A sorted CSR matrix in double precision, on the host. Vectors are (batch, unknowns).

    Stored zeros are kept, because the pattern of an assembled matrix shows which unknowns share a point.
    """

    matrix: scipy.sparse.csr_array
    device = torch.device("cpu")
    is_constant = uniform = known_symmetric = False

    @property
    def points(self) -> int:
        return self.matrix.shape[0]

    @property
    def grid(self) -> tuple[int, ...]:
        return (self.points,)

    @property
    def entries(self) -> int:
        return self.matrix.nnz

    @property
    def dtype(self) -> torch.dtype:
        return self.diagonal.dtype

    @property
    def sparse(self) -> "SparseOperator":
        return self

    @cached_property
    def parts(self) -> kernels.Parts:
        return kernels.parts(self.matrix)

    @cached_property
    def diagonal(self) -> Tensor:
        return torch.from_numpy(self.matrix.diagonal()).unsqueeze(0)

    @cached_property
    def mirrored(self) -> Array:
        """For each stored entry (i, j), the value at (j, i)."""
        return kernels.mirrored_values(self.parts)

    @cached_property
    def hermitian(self) -> bool:
        return self.is_hermitian_within(ASSEMBLY_ROUNDING)

    def is_hermitian_within(self, tolerance: float) -> bool:
        return kernels.equals_its_adjoint(self.parts, self.mirrored, host(self.diagonal[0]), tolerance)

    @cached_property
    def adjoint(self) -> "SparseOperator":
        return SparseOperator(self.matrix.conj().T.tocsr())

    def profile(self) -> tuple[Array, Array]:
        return sparse_profile(self.parts)

    def sample_rows(self) -> tuple[Array, Array]:
        rows, starts = np.arange(0, self.points, self.points // 1024 | 1), self.matrix.indptr
        lengths = starts[rows + 1] - starts[rows]
        places = np.arange(min(lengths.max(), 400))[:, None]
        entries = np.minimum(starts[rows] + places, self.entries - 1)
        others = (places < lengths) & (self.matrix.indices[entries] != rows)
        return host(self.diagonal[0])[rows], self.matrix.data[entries] * others

    def apply(self, x: Tensor) -> Tensor:
        return self.residual(x, None)

    def residual(self, x: Tensor, f: Tensor | None) -> Tensor:
        if self.points <= TINY:
            product = torch.from_numpy(np.ascontiguousarray((self.matrix @ host(x).T).T))
            return product if f is None else f - product
        rows = [kernels.product(self.parts, host(v), None if f is None else host(f[k])) for k, v in enumerate(x)]
        return torch.from_numpy(rows[0][None] if len(rows) == 1 else np.stack(rows))

    def _with_values(self, values: Array) -> "SparseOperator":
        return SparseOperator(kernels.from_parts(*self.parts[:2], values))

    def _by_entry(self, per_row: Tensor) -> Array:
        return np.repeat(host(per_row[0]), np.diff(self.matrix.indptr))

    def scaled(self, factor: float | Tensor) -> "SparseOperator":
        return self._with_values(self.matrix.data * (self._by_entry(factor) if isinstance(factor, Tensor) else factor))

    def magnitudes(self) -> "SparseOperator":
        return self._with_values(np.abs(self.matrix.data))

    def isolating(self, fixed: Tensor, diagonal: float) -> "SparseOperator":
        columns, rows = self.matrix.indices, self._by_entry(torch.arange(self.points)[None])
        touched = host(fixed[0])[columns] | self._by_entry(fixed)
        return self._with_values(np.where(touched, diagonal * (rows == columns), self.matrix.data))
