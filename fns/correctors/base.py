"""What every corrector provides, and the iteration that joins it to a smoother."""

from typing import Any, ClassVar, Literal

from torch import Tensor, nn

from fns.kernels.vectors import add
from fns.operators.operator import Operator
from fns.preconditioners.inverse import Approximation, Correction
from fns.registry import Part
from fns.smoothers.base import Smoother


class Corrector(nn.Module, Part):
    """H. A subclass has a `name`, takes its settings as arguments of `__init__`, and implements `setup`.

    Example:
        >>> import fns
        >>> class Diagonal(fns.Corrector):
        ...     def setup(self, A, smoother):
        ...         return lambda r: r / A.diagonal
    """

    package = "fns.correctors"
    # Whether H is Hermitian positive semi-definite when A is.
    symmetric: bool = False
    # Whether H is linear, as a preconditioner must be. None has it tested.
    linear: bool | None = None
    # Whether it works in any precision, or only in that of its weights. None has it tried.
    any_precision: ClassVar[bool | None] = None
    needs_grid: ClassVar[bool] = True
    # What `setup` takes at once: one system (False), a batch of constant stencils (True), or any batch ("all").
    batched: bool | Literal["all"] = False
    # Whether H calls the smoother on coarser grids.
    multilevel: bool = False
    # Whether it serves only the grid of (n − 1)² unknowns, where n is one of its settings.
    one_grid: ClassVar[bool] = False

    @classmethod
    def settings_for(cls, settings: dict[str, Any], A: Operator) -> dict[str, Any]:
        """Its settings, with those that depend on the kind of operator filled in from an example."""
        return settings

    def linearised(self) -> "Corrector":
        """Return the nearest corrector whose H is linear, as a preconditioner needs."""
        return self

    def without_networks(self) -> "Corrector | None":
        """Return the classical part of H alone, if it has one."""
        return None

    def setup(self, A: Operator, smoother: Smoother) -> Correction | Approximation:
        """Return H for this operator: a function from a residual (batch, *grid) to a new tensor."""
        raise NotImplementedError(f"{type(self).__name__} needs a method setup(self, A, smoother) that returns H")


def iteration(A: Operator, smoother: Smoother, correct: Approximation, post_smooth: bool) -> Approximation:
    """Return one iteration from zero on A e = r: Φ, then H, and with `post_smooth` Φ again."""
    if not smoother.smooths:
        return correct
    sweep = smoother.setup(A)

    def step(r: Tensor) -> Tensor:
        e = sweep(r, None)
        e = add(e, correct(A.residual(e, r)))
        return sweep(r, e) if post_smooth else e

    return step
