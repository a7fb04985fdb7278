"""The one interface of all methods: `estimate` gives a cost or a reason, and `setup` gives an `Inverse`."""

import math
import numbers
from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto
from typing import TYPE_CHECKING, Any, ClassVar

import torch

from fns.errors import InputError, require
from fns.preconditioners.inverse import Inverse
from fns.registry import Part

if TYPE_CHECKING:
    from fns.preconditioners.linear_system import LinearSystem

NANOSECOND = 1e-9
_USUAL_ITERATIONS = 20


class Tier(Enum):
    """Which values of `model=` may use a method, and when it is asked."""

    EXACT = auto()  # may finish in one step, so it is asked first
    ANALYTIC = auto()  # no coarse space and no weights
    UNLEARNED = auto()
    LEARNED = auto()
    OWN = auto()  # a user's
    LAST_RESORT = auto()


@dataclass(frozen=True)
class Cost:
    """Estimated seconds on two cores. They are a model, not a clock, so that a solve takes the same path every time.

    Each iteration costs `growth` more than the one before it.
    """

    setup: float
    iteration: float
    iterations: float
    growth: float = 0.0

    @staticmethod
    def about(seconds: Any, method: str) -> "Cost":
        """From a user's single figure."""
        is_time = isinstance(seconds, numbers.Real) and 0 <= float(seconds) < math.inf
        require(is_time, f"the estimate of {method!r} must be a number of seconds or a reason, got {seconds!r}")
        return Cost(seconds / 2, seconds / 2 / _USUAL_ITERATIONS, _USUAL_ITERATIONS)

    def of(self, iterations: float) -> float:
        return iterations * (self.iteration + self.growth * iterations / 2)

    @property
    def total(self) -> float:
        return self.setup + self.of(self.iterations)


@dataclass(frozen=True)
class Estimate:
    """The cost, and how the method is to run.

    An `exact` one is expected to finish in one plain step, and is accelerated only if it does not. `label` stands in
    `result.method` in place of the name.
    """

    cost: Cost
    accelerate: str = "fgmres"
    precision: torch.dtype = torch.float64
    exact: bool = False
    label: str | None = None


class Preconditioner(Part):
    """A method of solving. Subclass it, give it a `name`, and `fns.register` it; "auto" then considers it.

    Attributes:
        name: for `method=`.
        symmetric: whether its inverse is Hermitian and positive definite when A is, so that CG may be used.
        thread_safe: whether its inverse may be called from several threads at once.
        model: a checkpoint's path, a shipped model's name or an `FNSModule`. It then needs no `setup`.

    Example:
        >>> import fns
        >>> class Diagonal(fns.Preconditioner):
        ...     name = "diagonal"
        ...
        ...     def estimate(self, system):
        ...         return 1e-9 * system.unknowns if system.matrix.nnz == system.unknowns else "A is not diagonal"
        ...
        ...     def setup(self, system):
        ...         diagonal = system.matrix.diagonal()
        ...         return lambda r: r / diagonal
        >>> fns.solve([[2, 0], [0, 4]], [1, 1], method=Diagonal()).x
        [0.5, 0.25]
    """

    package = "fns.preconditioners"
    tier: ClassVar[Tier] = Tier.OWN
    symmetric: bool = False
    thread_safe: bool = False
    model: Any = None
    # The method that this one improves on, and that is not tried beside it.
    replaces: ClassVar[type["Preconditioner"] | None] = None
    # What a right-hand side costs within a block, over what it costs alone. None if the method takes no blocks.
    block_share: ClassVar[float | None] = None

    @classmethod
    def on_registration(cls) -> None:
        require(cls.estimate is not Preconditioner.estimate, f"{cls.__name__} needs a method estimate(system)")
        has_setup = cls.setup is not Preconditioner.setup or cls.model is not None
        require(has_setup, f"{cls.__name__} needs a method setup(system), or a `model`")

    def estimate(self, system: "LinearSystem") -> Estimate | float | str:
        """The seconds that set-up and solve would take, or in words, why this method does not suit the system.

        A method that is only ever passed as `method=` competes with no other, and may leave this out.
        """
        return 1.0

    def setup(self, system: "LinearSystem") -> Inverse | Callable[[Any], Any]:
        """An approximate inverse of `system.matrix`, for flat NumPy vectors.

        It may be a function, a SciPy `LinearOperator`, or an object with `apply(r)` and, for `rmatvec`, `adjoint()`.
        """
        raise InputError(f"{type(self).__name__} needs a method setup(system), or a `model`")
