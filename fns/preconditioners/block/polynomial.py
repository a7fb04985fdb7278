"""Several steps of a preconditioner as one linear operator, with the step lengths that GMRES found for a probe."""

import numpy as np
from scipy.sparse.linalg import LinearOperator

from fns.preconditioners.block.algebra import Successive
from fns.runtime.compiling import Array


def _roots(A: LinearOperator, M: LinearOperator, probe: Array, reduction: float, most: int) -> Array:
    """Return the harmonic Ritz values of A M, the roots of the residual polynomial of GMRES (Morgan, 1991)."""
    basis, hessenberg = [probe / np.linalg.norm(probe)], np.zeros((most + 1, most), probe.dtype)
    for j in range(most):
        w = A.matvec(M.matvec(basis[j]))
        for i, vector in enumerate(basis):
            hessenberg[i, j] = np.vdot(vector, w)
            w -= hessenberg[i, j] * vector
        hessenberg[j + 1, j] = np.linalg.norm(w)
        H = hessenberg[: j + 2, : j + 1]
        if abs(np.linalg.qr(H, "complete")[0][0, -1]) <= reduction:
            break
        basis.append(w / hessenberg[j + 1, j])
    return np.linalg.eigvals(np.linalg.solve(H[:-1].conj().T, H.conj().T @ H))


def polynomial(
    A: LinearOperator, M: LinearOperator, probe: Array, reduction: float, most: int
) -> tuple[Successive, int]:
    """Return an approximate inverse that reduces residuals like `probe` by about `reduction`, and its steps."""
    roots = _roots(A, M, probe, reduction, most)
    roots = roots if probe.dtype.kind == "c" else np.abs(roots)
    return Successive(A, *(M * (1 / root) for root in sorted(roots, key=abs, reverse=True))), len(roots)
