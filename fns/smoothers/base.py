"""What every smoother provides."""

from collections.abc import Callable, Sequence
from typing import ClassVar

from torch import Tensor, nn

from fns.errors import require
from fns.kernels.vectors import multiply
from fns.operators.operator import Operator
from fns.registry import Part

# sweep(f, u) improves u for A u = f. With u = None it starts from zero; given a u, it is the smoothing that follows
# a correction, and runs in mirrored order so that the whole iteration is symmetric.
Sweep = Callable[[Tensor, Tensor | None], Tensor]


class Smoother(nn.Module, Part):
    """Φ. A subclass has a `name`, takes its settings as arguments of `__init__`, and implements `setup`.

    Example:
        >>> import fns
        >>> class Richardson(fns.Smoother):
        ...     def setup(self, A):
        ...         return lambda f, u: 0.2 * f if u is None else u + 0.2 * A.residual(u, f)
    """

    package = "fns.smoothers"
    # False for the smoother that does nothing, which the iteration then skips.
    smooths: ClassVar[bool] = True
    # None has it tested.
    linear: ClassVar[bool | None] = None
    # Whether it works in any precision, or only in that of its weights. None has it tried.
    any_precision: ClassVar[bool | None] = None
    needs_grid: ClassVar[bool] = True
    # Without a grid: whether `setup` takes a batch of graphs. On a grid, every smoother takes batches.
    batched: ClassVar[bool] = False
    # Whether the two directions of the sweep are each other's adjoints for Hermitian A, as CG needs.
    symmetric: ClassVar[bool] = False

    def setup(self, A: Operator) -> Sweep:
        """`sweep(f, u)`, which improves u for A u = f. Before the correction, u is None for zero."""
        raise NotImplementedError(f"{type(self).__name__} needs a method setup(self, A) that returns sweep(f, u)")

    def require_diagonal(self, A: Operator) -> None:
        message = f"the {self.name} smoother divides by the diagonal, which has a zero; use smoother=krylov"
        require(A.diagonal.count_nonzero() == A.diagonal.numel(), message)

    def require_real_2d(self, A: Operator) -> None:
        require(
            A.dim == 2 and not A.dtype.is_complex and max(A.radii) <= 1,
            f"the {self.name} smoother learns real 2D kernels for 3×3 stencils, so it cannot serve a 3D, complex or "
            "wider operator; use smoother=jacobi",
        )


def richardson(A: Operator, weights: Sequence[Tensor]) -> Sweep:
    """Return the sweep u ← u + w (f − A u), once for each of `weights`."""

    def sweep(f: Tensor, u: Tensor | None) -> Tensor:
        u, remaining = (multiply(f, weights[0]), weights[1:]) if u is None else (u, weights)
        for weight in remaining:
            u = A.relax(u, f, weight)
        return u

    return sweep
