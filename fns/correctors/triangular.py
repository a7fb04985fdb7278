"""Substitution, for a matrix that is triangular in some order: pure upwinding, drainage networks, decay chains."""

from fns.correctors.base import HostInverse
from fns.kernels.compiling import Array
from fns.kernels.sparse import Matrix, parts
from fns.kernels.substitution import substitute


class Substitution(HostInverse):
    description = "triangular solve"

    def __init__(self, A: Matrix, order: Array) -> None:
        self._A, self._diagonal, self._order = A, A.diagonal(), order

    def solve(self, r: Array) -> Array:
        return substitute(parts(self._A), self._diagonal, self._order, r)

    def adjoint(self) -> "Substitution":
        return Substitution(self._A.conj().T.tocsr(), self._order[::-1].copy())
