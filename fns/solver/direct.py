"""The last resort: SciPy's SuperLU."""

import copy

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from fns.correctors.base import HostInverse
from fns.errors import Unsuitable
from fns.kernels.compiling import Array
from fns.reading.facts import Facts


def factor_bytes(facts: Facts) -> float:
    """An estimate from above, fitted to two- and three-dimensional meshes."""
    A = facts.A
    entries = min(15.0 * A.entries + 25.0 * facts.front**2, A.points**2)
    return entries * (A.dtype.itemsize + 6)


def nanoseconds(facts: Facts) -> float:
    A = facts.A
    return (750.0 * A.entries + 2.5 * min(facts.front**3, A.points**3 / 10)) * (1 if facts.real else 1.7)


class SuperLU(HostInverse):
    description = "sparse LU factors"

    def __init__(self, facts: Facts) -> None:
        A = facts.A.sparse.matrix
        if facts.floating is not None:
            # Tying one point of each region to the ground leaves the solutions of a consistent system as they are.
            anchors = facts.floating.anchors
            A = A + scipy.sparse.csr_array((A.diagonal()[anchors], (anchors, anchors)), shape=A.shape)
        A = A.tocsc()
        A.eliminate_zeros()
        # Minimum degree fills in far less, but only while the pivots stay on the diagonal.
        on_diagonal = facts.nonzero_diagonal and facts.dominance > 0.02
        options = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0.001, "options": {"SymmetricMode": True}}
        try:
            self._factors = scipy.sparse.linalg.splu(A, **(options if on_diagonal else {}))
        except MemoryError as error:
            raise Unsuitable("SuperLU ran out of memory") from error
        except RuntimeError as error:
            if "singular" not in str(error):
                raise Unsuitable(f"SuperLU failed: {error}") from error
            # A consistent system still has solutions, which the factors of a neighbouring matrix lead to.
            nudge = 1e-11 * abs(A).max(axis=1).toarray().ravel() * (2 + np.cos(np.arange(A.shape[0])))
            self._factors = scipy.sparse.linalg.splu((A + scipy.sparse.diags_array(nudge)).tocsc())
        self._transposition = "N"

    def solve(self, r: Array) -> Array:
        return self._factors.solve(r, self._transposition)

    def adjoint(self) -> "SuperLU":
        other = copy.copy(self)
        other._transposition = "H" if self._transposition == "N" else "N"
        return other
