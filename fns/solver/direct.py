"""The last resort: SciPy's SuperLU."""

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from fns.correctors.factored import Factored
from fns.errors import Unsuitable
from fns.kernels.compiling import SMALL, Array
from fns.kernels.dissection import dissection_order
from fns.reading.facts import Facts


def factor_bytes(facts: Facts) -> float:
    """An estimate from above, fitted to two- and three-dimensional meshes."""
    A = facts.A
    entries = min(15.0 * A.entries + 25.0 * facts.front**2, A.points**2)
    return entries * (A.dtype.itemsize + 6)


def _pivots_on_diagonal(facts: Facts) -> bool:
    return facts.nonzero_diagonal and facts.dominance > 0.02


def _suits_dissection(facts: Facts) -> bool:
    """Level sets are small separators only on a mesh."""
    is_mesh = facts.constraints is None and facts.front <= 4 * facts.A.points ** (2 / 3)
    return facts.A.points > SMALL and is_mesh and _pivots_on_diagonal(facts)


def nanoseconds(facts: Facts) -> float:
    A = facts.A
    real = 1500.0 * A.points + 250.0 * A.entries + min(facts.front**3, A.points**3 / 10)
    return real * (1 if facts.real else 1.7) * (1 if _suits_dissection(facts) else 2)


class SuperLU(Factored):
    description = "sparse LU factors"

    def __init__(self, facts: Facts) -> None:
        A = facts.A.sparse.matrix
        if facts.floating is not None:
            # Tying one point of each region to the ground leaves the solutions of a consistent system as they are.
            anchors = facts.floating.anchors
            A = A + scipy.sparse.csr_array((A.diagonal()[anchors], (anchors, anchors)), shape=A.shape)
        order: Array | slice = slice(None)
        # A symmetric order fills in far less, but only while the pivots stay on the diagonal.
        options = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0.001, "options": {"SymmetricMode": True}}
        if _suits_dissection(facts):
            pattern = (abs(A) + abs(A.T)).tocsr()
            order = dissection_order(pattern.indptr, pattern.indices)
            A, options["permc_spec"] = A[order][:, order], "NATURAL"
        A = A.tocsc()
        A.eliminate_zeros()
        try:
            factors = scipy.sparse.linalg.splu(A, **(options if _pivots_on_diagonal(facts) else {}))
        except MemoryError as error:
            raise Unsuitable("SuperLU ran out of memory") from error
        except RuntimeError as error:
            if "singular" not in str(error):
                raise Unsuitable(f"SuperLU failed: {error}") from error
            # A consistent system still has solutions, which the factors of a neighbouring matrix lead to.
            nudge = 1e-11 * abs(A).max(axis=1).toarray().ravel() * (2 + np.cos(np.arange(A.shape[0])))
            factors = scipy.sparse.linalg.splu((A + scipy.sparse.diags_array(nudge)).tocsc())
        super().__init__(factors, order)
