"""What every corrector provides, and the iteration that joins it to a smoother."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from fns.kernels.compiling import Array, host, runs_compiled
from fns.kernels.vectors import update
from fns.operators.operator import Operator
from fns.registry import Part
from fns.smoothers.base import Smoother

# Maps a residual (batch, *grid) to a new tensor that approximates the error.
Approximation = Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class Correction:
    """H, set up for one operator. `multipliers` and `windows` are (terms, …) and are kept for plots.

    `scaled` says that the windows include diag(A)^(−1/2).
    """

    apply: Approximation
    description: str
    multipliers: Tensor | None = None
    windows: Tensor | None = None
    scaled: bool = True


class HostInverse:
    """An approximate inverse that works on flat NumPy vectors, as a part that a solve can run on CPU tensors."""

    description: str

    def solve(self, r: Array) -> Array:
        """A new vector; r is left as it was."""
        raise NotImplementedError

    def adjoint(self) -> "HostInverse":
        raise NotImplementedError

    def __call__(self, r: Tensor) -> Tensor:
        return torch.from_numpy(self.solve(host(r).reshape(-1))).view(r.shape).to(r.device)

    def with_gradient(self, r: Tensor) -> Tensor:
        """For a batch, in r's type. The inverse must be linear."""
        return _OnHost.apply(self, r)


class _OnHost(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, inverse: HostInverse, r: Tensor) -> Tensor:
        ctx.inverse = inverse
        return torch.cat([inverse(own) for own in r.split(1)]).to(r.dtype)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[None, Tensor]:
        return None, _OnHost.apply(ctx.inverse.adjoint(), grad)


class OwnLayout:
    """An approximate inverse that keeps A in a layout of its own. CG is faster there, with no vector to convert."""

    def enter(self, vector: Tensor, gain: float, dtype: torch.dtype) -> Tensor:
        raise NotImplementedError

    def leave(self, vector: Tensor) -> Tensor:
        raise NotImplementedError

    def product_inside(self, x: Tensor, r: Tensor) -> tuple[Tensor, complex, complex]:
        """A x, xᴴ A x and xᴴ r."""
        raise NotImplementedError

    def solve_inside(self, r: Tensor) -> Tensor:
        raise NotImplementedError


class Corrector(nn.Module, Part):
    """H. A subclass has a `name`, takes its settings as arguments of `__init__`, and implements `setup`."""

    package = "fns.correctors"
    # Whether H is Hermitian positive semi-definite when A is.
    symmetric: bool = False
    # Whether H is linear, as a preconditioner must be. None has it tested.
    linear: bool | None = None
    # Whether it works in any precision, or only in that of its weights. None has it tried.
    any_precision: ClassVar[bool | None] = None
    needs_grid: ClassVar[bool] = True
    # Whether `setup` takes a batch of constant stencils at once.
    batched: bool = False
    # Whether H calls the smoother on coarser grids.
    multilevel: bool = False
    # Whether it serves only the grid of (n − 1)² unknowns, where n is one of its settings.
    one_grid: ClassVar[bool] = False

    @classmethod
    def settings_for(cls, settings: dict[str, Any], A: Operator) -> dict[str, Any]:
        """Its settings, with those that depend on the kind of operator filled in from an example."""
        return settings

    def linearised(self) -> "Corrector":
        """The nearest corrector whose H is linear, as a preconditioner needs."""
        return self

    def setup(self, A: Operator, smoother: Smoother) -> Correction | Approximation:
        raise NotImplementedError(f"{type(self).__name__} needs a method setup(self, A, smoother) that returns H")


def add(x: Tensor, y: Tensor) -> Tensor:
    """x + y; x is reused where no gradient needs it."""
    if not runs_compiled(x, y):
        return x + y
    update(x, y)
    return x


def iteration(A: Operator, smoother: Smoother, correct: Approximation, post_smooth: bool) -> Approximation:
    """One iteration from zero on A e = r: Φ, then H, and with `post_smooth` Φ again."""
    if not smoother.smooths:
        return correct
    sweep = smoother.setup(A)

    def step(r: Tensor) -> Tensor:
        e = sweep(r, None)
        e = add(e, correct(A.residual(e, r)))
        return sweep(r, e) if post_smooth else e

    return step
