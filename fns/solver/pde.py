"""Solving a PDE on a box without assembling a matrix."""

from collections.abc import Sequence
from typing import Any

from fns.equations.general import discretise
from fns.kernels.autodiff import opaque
from fns.operators.stencil import Stencil
from fns.runtime.threads import in_own_threads
from fns.solver.result import Result
from fns.solver.solver import solve


@opaque
@in_own_threads
def solve_pde(
    grid: Sequence[int],
    f: Any = 0.0,
    *,
    epsilon: Any = 1.0,
    alpha: Any = 1.0,
    beta: Any = None,
    gamma: Any = 0.0,
    boundary: Any = 0.0,
    box: Sequence[tuple[float, float]] | None = None,
    scheme: str = "central",
    **options: Any,
) -> Result:
    """Solve −ε∇·(α∇u) + ∇·(βu) + γu = f by finite volumes. `result.x[i, j]` is u at the centre of cell (xᵢ, yⱼ).

    Each coefficient is a number, an array of the grid's shape, or a function of the coordinates (x, y, …). If one is,
    or returns, a tensor with derivatives or on another device than the CPU, x is a tensor and is differentiable in it.

    Args:
        grid: cells per axis; the axes are x, y and z in that order.
        f: the source.
        epsilon: a number.
        alpha: one coefficient, or a tensor as a list of rows of coefficients.
        beta: one coefficient per axis.
        gamma: the reaction coefficient.
        boundary: one condition for all sides, or a dict with keys "x-", "x+", "y-", … (missing sides have u = 0).
            A condition is a Dirichlet value g, ("neumann", g) for ∂u/∂n = g, ("robin", a, b, g) for
            a u + b ∂u/∂n = g, or "periodic".
        box: (low, high) per axis; the unit box by default.
        scheme: "central" (second order) or "upwind" (first order, no oscillations) for the convection term.
        **options: `model` and the keywords of `Solver.solve`.

    Example:
        >>> import fns
        >>> round(float(fns.solve_pde((64, 64), f=1).x.max()), 3)
        0.074
    """
    return solve(*discretise(grid, f, epsilon, alpha, beta, gamma, boundary, box, scheme), **options)


@opaque
@in_own_threads
def assemble(
    grid: Sequence[int],
    f: Any = 0.0,
    *,
    epsilon: Any = 1.0,
    alpha: Any = 1.0,
    beta: Any = None,
    gamma: Any = 0.0,
    boundary: Any = 0.0,
    box: Sequence[tuple[float, float]] | None = None,
    scheme: str = "central",
) -> tuple[Stencil, Any]:
    """Return the `Stencil` A and the right-hand side b that `solve_pde` solves, from the same arguments.

    If `alpha` is an array or tensor of the grid's shape, it is also the stencil's `field`.

    Example:
        >>> import fns
        >>> A, b = fns.assemble((8, 6), f=1, gamma=2)
        >>> A.tocsr().shape, b.shape
        ((48, 48), (8, 6))
    """
    A, b = discretise(grid, f, epsilon, alpha, beta, gamma, boundary, box, scheme)
    if tuple(getattr(alpha, "shape", ())) == A.grid:
        A.field = alpha
    return A, b
