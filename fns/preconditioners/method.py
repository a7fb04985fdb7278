"""What the selection asks of a method: its needs, its parameters, its work and its inverse."""

import numbers
from dataclasses import dataclass, field, fields, is_dataclass
from enum import Enum, auto
from typing import Any, ClassVar

import torch

from fns.errors import require
from fns.preconditioners.base import Preconditioner
from fns.preconditioners.inverse import Inverse
from fns.preconditioners.linear_system import LinearSystem
from fns.preconditioners.work import Effort
from fns.registry import require_choice


class Tier(Enum):
    """The kinds of method. Each value of `model=` allows some of them."""

    ANALYTIC = auto()  # no coarse space and no weights
    UNLEARNED = auto()
    LEARNED = auto()
    USERS = auto()
    DIRECT = auto()  # the direct fallback


@dataclass(frozen=True)
class Iteration:
    """The outer iteration around a method's inverse."""

    accelerate: str = "fgmres"
    precision: torch.dtype = torch.float64
    # Whether one plain step should finish. The Krylov method then runs only if it does not.
    exact: bool = False
    # It stands in `result.method` in place of the method's name.
    label: str | None = None


@dataclass(frozen=True)
class Parameter:
    """A setting of `method={"name": …}`: one of the `choices`, or a number from `low` to `high`."""

    meaning: str
    choices: tuple[Any, ...] = ()
    low: float = 0
    high: float = 0

    @property
    def is_whole(self) -> bool:
        return isinstance(self.high, int)

    def check(self, key: str, value: Any) -> None:
        if self.choices:
            require_choice(key, value, self.choices)
            return
        is_number = isinstance(value, numbers.Integral if self.is_whole else numbers.Real) and value is not True
        wanted = f"{'a whole number' if self.is_whole else 'a number'} from {self.low} to {self.high}"
        require(is_number and self.low <= value <= self.high, f"{key} must be {wanted}, got {value!r}")


def parameter(default: Any, meaning: str, **limits: Any) -> Any:
    """Declare a field of a method's dataclass as a parameter. A default of None leaves the value to the method."""
    return field(default=default, metadata={"parameter": Parameter(meaning, **limits)})


class Method(Preconditioner):
    """A built-in method, or the adapter for a user's. One with parameters is a frozen dataclass.

    A method knows only itself. When "auto" runs it is decided in `fns.solver.selection.table`.
    """

    tier: ClassVar[Tier] = Tier.UNLEARNED
    # Compiled loops would have to copy every vector off another device.
    needs_cpu: ClassVar[bool] = True
    needs_grid: ClassVar[bool] = False
    # What a right-hand side costs within a block, over what it costs alone. None if the method takes no blocks.
    block_share: ClassVar[float | None] = None

    @classmethod
    def parameters(cls) -> dict[str, Parameter]:
        return {item.name: item.metadata["parameter"] for item in fields(cls)} if is_dataclass(cls) else {}

    def __eq__(self, other: object) -> bool:
        """The table has several rows for some methods. Those without parameters are then one and the same."""
        return type(other) is type(self) and vars(other) == vars(self)

    def __hash__(self) -> int:
        return hash(self.name)

    def __post_init__(self) -> None:
        for key, declared in self.parameters().items():
            if (value := getattr(self, key)) is not None or getattr(type(self), key) is not None:
                declared.check(f"{key} of {self.name}", value)

    def refusal(self, system: LinearSystem) -> str | None:
        """Say why the method cannot solve this system, or return None if it can."""
        if self.needs_grid and system.grid is None:
            return "A lies on no grid"
        if self.needs_cpu and not system.on_host:
            return "it runs only on the CPU"
        return self.unmet_need(system)

    def unmet_need(self, system: LinearSystem) -> str | None:
        """Name a mathematical need that the system does not meet, apart from a grid."""
        return None

    def effort(self, system: LinearSystem) -> Effort:
        """Count the work before the set-up, without that of the outer iteration."""
        raise NotImplementedError

    def stated_seconds(self, system: LinearSystem) -> float | None:
        """Return a user's own estimate for set-up and solve, which replaces the counts."""
        return None

    def analyse(self, system: LinearSystem) -> bool:
        """Replace a lower bound in `effort` by the true count, at some cost. Return whether there was one."""
        return False

    def iteration(self, system: LinearSystem) -> Iteration:
        return Iteration(system.krylov if self.symmetric else "fgmres")

    def setup(self, system: LinearSystem) -> Inverse:
        raise NotImplementedError
