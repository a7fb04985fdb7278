"""What algebraic multigrid asks of a coarse space."""

import numpy as np

from fns.errors import Unsuitable
from fns.kernels.sparse import Matrix, parts, product
from fns.kernels.sparse_products import galerkin_product, transposed
from fns.runtime.compiling import Array


class Interpolated:
    """The coarse space that the columns of P span. `mass` is the diagonal of `matrix` without cancellation.

    `finer_mass` is the same for A.
    """

    name: str
    # How much work the coarsest level's direct solve may take, in units of the finest level's entries.
    direct_share = 0.1
    # Whether a V-cycle would lose too much from level to level.
    needs_k_cycle = False
    # A level with up to this share of the finest one's unknowns may get a sparse LU.
    factored_share = 0.0
    # Whether P follows from the pattern alone, and so serves for any new values.
    ignores_values = False

    def __init__(self, A: Matrix, mass: Array, P: Matrix, R: Matrix | None = None) -> None:
        self.prolongation, self.restriction = P, transposed(P.conj() if P.dtype.kind == "c" else P) if R is None else R
        self.finer_mass, self.matrix = mass, galerkin_product(self.restriction, A, P)
        starts, columns, weights = parts(self.restriction)
        self.mass = product((starts, columns, np.square(np.abs(weights))), mass) + 1e-300

    def coarser(self) -> "Interpolated":
        raise NotImplementedError


class Again(Interpolated):
    """The coarse spaces of an earlier matrix with the same pattern."""

    def __init__(self, A: Matrix, mass: Array, spaces: list[Interpolated]) -> None:
        earlier, *self._below = spaces
        for setting in ("name", "direct_share", "needs_k_cycle", "factored_share", "ignores_values"):
            setattr(self, setting, getattr(earlier, setting))
        super().__init__(A, mass, earlier.prolongation, earlier.restriction)

    def coarser(self) -> Interpolated:
        if not self._below:
            raise Unsuitable("the pattern of A has changed")
        return Again(self.matrix, self.mass, self._below)
