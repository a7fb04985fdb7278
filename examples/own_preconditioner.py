"""A preconditioner from outside the package, for a sparse operator that a few long wires tie together.

Each wire adds a term of rank one, so the Woodbury formula around any method for the rest inverts the whole.
"""

import argparse
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
import scipy.sparse.linalg as spla

import fns

MOST_WIRES = 40


def wires_of(A: sp.csr_array) -> sp.coo_array:
    """The entries above the diagonal that lie on none of the commonest diagonals."""
    upper = sp.triu(A, 1, format="coo")
    steps = upper.col - upper.row
    far = np.bincount(steps)[steps] < A.shape[0] // 2
    return sp.coo_array((upper.data[far], (upper.row[far], upper.col[far])), A.shape)


@fns.register
class Wires(fns.Preconditioner):
    name = "wires"
    symmetric = True

    def estimate(self, system: Any) -> float | str:
        if not system.definite or not 0 < (count := wires_of(system.matrix).nnz) <= MOST_WIRES:
            return f"A is not a definite operator with 1 to {MOST_WIRES} wires"
        return 1e-8 * (count + 2) * system.unknowns

    def setup(self, system: Any) -> Callable[[np.ndarray], np.ndarray]:
        wires, unit = wires_of(system.matrix), sp.eye_array(system.unknowns, format="csc")
        U = (unit[:, wires.row] - unit[:, wires.col]) @ sp.diags_array(np.sqrt(-wires.data))
        rest = system.preconditioner_for(system.matrix - U @ U.T)
        responses = rest @ U.toarray()
        capacitance = np.linalg.inv(np.eye(wires.nnz) + U.T @ responses)
        return lambda r: rest @ r - responses @ (capacitance @ (responses.T @ r))


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--size", type=int, default=300)
n = parser.parse_args().size

plate = -spla.LaplacianNd((n, n), boundary_conditions="dirichlet", dtype=float).tosparse()
ends = sp.eye_array(n * n, format="csr")[np.random.default_rng(0).choice(n * n, 6, replace=False)]
wired = plate + 64 * (ends[:3] - ends[3:]).T @ (ends[:3] - ends[3:])
b = np.ones(n * n)

solver = fns.Solver(wired)
print(solver.explain())
print("with wires:", result := solver.solve(b, rtol=1e-10))
print("without:", fns.solve(plate, b))
print("difference from SciPy:", np.abs(result.x - spla.spsolve(sp.csc_array(wired), b)).max() / result.x.max())
