"""An approximate inverse that is set up for one operator."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import torch
from torch import Tensor

from fns.preconditioners.work import Work
from fns.runtime.compiling import Array, host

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


class OwnLayout(Protocol):
    """A and its inverse in a layout of the method's own. CG is faster there, with no vector to convert."""

    def enter(self, vector: Tensor, gain: float, dtype: torch.dtype) -> Tensor: ...

    def leave(self, vector: Tensor) -> Tensor: ...

    def product_inside(self, x: Tensor, r: Tensor) -> tuple[Tensor, complex, complex]:
        """Return A x, xᴴ A x and xᴴ r."""

    def solve_inside(self, r: Tensor) -> Tensor: ...


class OwnCG(Protocol):
    """CG that a method runs itself, for a real b of one column, or of `LANES` if the method has a `block_share`."""

    pays_for_one: bool

    def __call__(
        self, b: Array, length: float, weights: Array | None, goes_on: Callable[[Array, Array], bool]
    ) -> Array:
        """About A⁻¹ b, where ‖b‖ is near `length`. `goes_on` is told ‖r‖ and ‖weights ⊙ r‖, by lanes."""


class Inverse:
    """An approximate inverse.

    A subclass implements `apply` for flat NumPy vectors, or `__call__` for tensors (1, *grid) on any device.
    """

    description: str
    # The work of one application, if the set-up has counted it.
    work: Work | None = None
    # Whether it inverts the user's own A, and not the prepared operator that methods see.
    is_of_whole: bool = False
    # Whether such an inverse still needs a Krylov method around it.
    is_approximate: bool = False
    # It stands in `result.method` in place of the method's name.
    label: str | None = None
    own_layout: OwnLayout | None = None
    own_cg: OwnCG | None = None

    def apply(self, r: Array) -> Array:
        """Return a new vector; r is left as it was."""
        raise NotImplementedError

    def __call__(self, r: Tensor) -> Tensor:
        return torch.from_numpy(self.apply(host(r).reshape(-1))).view(r.shape).to(r.device)

    def adjoint(self) -> "Inverse":
        raise NotImplementedError

    def refreshed(self, system: Any) -> "Inverse | None":
        """Return an inverse for new values in the same pattern, if that is quicker than a set-up and as good."""
        return None

    def require_linear(self) -> None:
        """Raise if it cannot serve as a fixed preconditioner although it was set up as one."""

    def with_gradient(self, r: Tensor) -> Tensor:
        """Apply it to a batch, in r's type. The inverse must be linear."""
        return _WithGradient.apply(self, r)


class _WithGradient(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, inverse: Inverse, r: Tensor) -> Tensor:
        ctx.inverse = inverse
        return torch.cat([inverse(vector) for vector in r.split(1)]).to(r.dtype)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[None, Tensor]:
        return None, _WithGradient.apply(ctx.inverse.adjoint(), grad)


@dataclass
class TorchInverse(Inverse):
    """An inverse that is made of torch operations, so that autograd gives its adjoint."""

    function: Approximation
    description: str
    check_linear: Callable[[], None] = lambda: None

    def __call__(self, r: Tensor) -> Tensor:
        return self.function(r)

    def require_linear(self) -> None:
        self.check_linear()

    def adjoint(self) -> "TorchInverse":
        def apply(r: Tensor) -> Tensor:
            with torch.enable_grad():
                probe = torch.zeros(r.shape, dtype=r.dtype, device=r.device, requires_grad=True)
                return torch.autograd.grad(self.function(probe), probe, r)[0]

        return TorchInverse(apply, self.description)
