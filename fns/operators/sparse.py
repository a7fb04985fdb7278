"""An operator without a grid, with the part of `Operator`'s interface that a solve needs."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from fns.kernels import sparse as kernels
from fns.kernels import sparse_products
from fns.kernels.profile import sparse_profile
from fns.runtime import pages
from fns.runtime.compiling import TINY, Array, host
from fns.runtime.concurrency import cached_property

# Assembly leaves differences of a few units in the last place between entries that are equal on paper.
ASSEMBLY_ROUNDING = 1e-11
_NEARLY = 1e-9
_MANY_ZEROS = 0.15  # a share of the stored entries


@dataclass(frozen=True, eq=False)
class SparseOperator:
    """A sorted CSR matrix in double precision, on the host. Vectors are (batch, unknowns).

    Stored zeros are kept, because the pattern of an assembled matrix shows which unknowns share a point.
    """

    matrix: scipy.sparse.csr_array
    device = torch.device("cpu")
    is_constant = uniform = circulates = False

    @property
    def unknowns(self) -> int:
        return self.matrix.shape[0]

    @property
    def grid(self) -> tuple[int, ...]:
        return (self.unknowns,)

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
    def without_zeros(self) -> scipy.sparse.csr_array:
        """The matrix for products and sweeps. It is a copy only if many of the stored entries are zero."""
        sample = self.matrix.data[:: self.entries // 1021 | 1]
        if self.unknowns <= TINY or np.count_nonzero(sample) > (1 - _MANY_ZEROS) * len(sample):
            return self.matrix
        return sparse_products.without_zeros(self.matrix)

    @cached_property
    def diagonal(self) -> Tensor:
        return torch.from_numpy(
            self.matrix.diagonal() if self.unknowns <= TINY else kernels.diagonal_of(self.parts)
        ).unsqueeze(0)

    @cached_property
    def mirrored(self) -> Array:
        """For each stored entry (i, j), the value at (j, i)."""
        return kernels.mirrored_values(self.parts)

    @cached_property
    def asymmetry(self) -> float:
        return kernels.asymmetry(self.parts, conjugate=True)

    @property
    def hermitian(self) -> bool:
        return self.asymmetry <= ASSEMBLY_ROUNDING

    @property
    def nearly_hermitian(self) -> bool:
        """As after local inverses in assembly. Refinement makes up for factors that take A as Hermitian."""
        return self.asymmetry <= _NEARLY

    @cached_property
    def is_symmetric(self) -> bool:
        """Without conjugation."""
        return kernels.asymmetry(self.parts, False) <= ASSEMBLY_ROUNDING if self.dtype.is_complex else self.hermitian

    @property
    def known_symmetric(self) -> bool:
        return self.is_symmetric

    @property
    def mirrored_sizes(self) -> Array:
        """`mirrored`, but for the phases."""
        return self.matrix.data if self.is_symmetric or self.hermitian else self.mirrored

    @cached_property
    def adjoint(self) -> "SparseOperator":
        return SparseOperator(self.matrix.conj().T.tocsr())

    @cached_property
    def _profile(self) -> tuple[Array, Array]:
        return sparse_profile(self.parts)

    def profile(self) -> tuple[Array, Array]:
        return self._profile

    def sample_rows(self) -> tuple[Array, Array]:
        rows, starts = np.arange(0, self.unknowns, self.unknowns // 1024 | 1), self.matrix.indptr
        lengths = starts[rows + 1] - starts[rows]
        places = np.arange(min(lengths.max(), 400))[:, None]
        entries = np.minimum(starts[rows] + places, self.entries - 1)
        others = (places < lengths) & (self.matrix.indices[entries] != rows)
        return host(self.diagonal[0])[rows], self.matrix.data[entries] * others

    def for_many_products(self) -> "SparseOperator":
        return self if self.without_zeros is self.matrix else SparseOperator(self.without_zeros)

    def apply(self, x: Tensor) -> Tensor:
        return self.residual(x, None)

    def residual(self, x: Tensor, f: Tensor | None) -> Tensor:
        if self.unknowns <= TINY:
            product = torch.from_numpy(np.ascontiguousarray((self.matrix @ host(x).T).T))
            return product if f is None else f - product
        rows = [kernels.product(self.parts, host(v), None if f is None else host(f[k])) for k, v in enumerate(x)]
        return torch.from_numpy(rows[0][None] if len(rows) == 1 else np.stack(rows))

    def _with_values(self, values: Array) -> "SparseOperator":
        return SparseOperator(kernels.from_parts(*self.parts[:2], values))

    def scaled(self, factor: float | Tensor) -> "SparseOperator":
        if isinstance(factor, Tensor):
            return SparseOperator(sparse_products.scaled(self.matrix, host(factor[0]), np.ones(self.unknowns)))
        other = self._with_values(
            np.multiply(self.matrix.data, factor, out=pages.empty(self.entries, self.matrix.dtype))
        )
        vars(other).update({fact: vars(self)[fact] for fact in ("asymmetry", "is_symmetric") if fact in vars(self)})
        return other

    def magnitudes(self) -> "SparseOperator":
        return self._with_values(np.abs(self.matrix.data))

    def isolating(self, fixed: Tensor, diagonal: float) -> "SparseOperator":
        other = self._with_values(kernels.isolated_values(self.parts, host(fixed[0]), diagonal))
        if self.unknowns > TINY and self.hermitian:
            vars(other)["asymmetry"] = self.asymmetry
        return other
