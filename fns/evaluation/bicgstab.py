"""BiCGSTAB(ℓ) (Sleijpen and Fokkema, 1993), which SciPy does not have."""

from collections.abc import Callable, Iterator

import numpy as np

from fns.runtime.compiling import Array


def bicgstab_l(multiply: Callable[[Array], Array], b: Array, ell: int) -> Iterator[Array]:
    """Yield x after each cycle of ℓ BiCG steps and a minimisation (2ℓ + 1 products). Ends at a breakdown."""
    x = np.zeros_like(b)
    # Row j holds Aʲ times the residual, and Aʲ times the search direction.
    r, u = np.zeros((2, ell + 1, len(b)), b.dtype)
    r[0] = b
    rho, alpha, omega = 1.0, 0.0, 1.0
    while True:
        rho *= -omega
        for j in range(ell):
            previous, rho = rho, np.vdot(b, r[j])
            u[: j + 1] = r[: j + 1] - alpha * rho / previous * u[: j + 1]
            u[j + 1] = multiply(u[j])
            alpha = rho / np.vdot(b, u[j + 1])
            if not np.isfinite(alpha):
                yield x
                return
            x = x + alpha * u[0]
            r[: j + 1] -= alpha * u[1 : j + 2]
            r[j + 1] = multiply(r[j])
        lengths = np.linalg.norm(r[1:], axis=1)
        if not (np.isfinite(lengths).all() and lengths.all()):
            yield x
            return
        weights = np.linalg.lstsq(r[1:].T / lengths, r[0], rcond=0)[0] / lengths
        x = x + weights @ r[:-1]
        u[0] -= weights @ u[1:]
        # At large ℓ the weights are huge, and the updated residual drifts far from the true one.
        r[0] = b - multiply(x)
        omega = weights[-1]
        yield x
