"""What every equation provides. n counts cells, so a grid has n − 1 unknowns per axis."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from fns.errors import require
from fns.operators.graph import GraphOperator
from fns.operators.operator import Operator
from fns.registry import Part, require_choice, require_count, require_number
from fns.structure.layout import as_trainable

Parameters = dict[str, Any]
_SPLITS = ("train", "validation", "test")


class Drawn(dict[str, Any]):
    """The parameters of one system. They also tell its `split`, and its `index` among the systems of that split."""

    def __init__(self, parameters: Parameters, split: str, index: int) -> None:
        super().__init__(parameters or {})
        self.split, self.index = split, index


def stream(split: str, *keys: int) -> Generator:
    """Random numbers that depend only on `keys`, and that no two splits share."""
    return np.random.default_rng([_SPLITS.index(split), len(keys), *keys])


def log_uniform(rng: Generator, bounds: Sequence[float]) -> float:
    return math.exp(rng.uniform(math.log(bounds[0]), math.log(bounds[1])))


def require_numbers(key: str, values: Any, above: float, at_most: float) -> None:
    require(isinstance(values, list | tuple) and values, f"equation.{key} must be a list of numbers, got {values!r}")
    for value in values:
        require_number(f"each of equation.{key}", value, above, at_most)


def require_range(key: str, bounds: Any, above: float, at_most: float) -> None:
    require_numbers(key, bounds, above, at_most)
    require(len(bounds) == 2 and bounds[0] <= bounds[1], f"equation.{key} must be [low, high], got {bounds!r}")


def require_choices(key: str, values: Any, choices: tuple[str, ...]) -> None:
    require(isinstance(values, list | tuple) and values, f"equation.{key} must be a list")
    for value in values:
        require_choice(f"each of equation.{key}", value, choices)


def white_noise(A: Operator | GraphOperator, rng: Generator) -> Tensor:
    parts = torch.from_numpy(rng.standard_normal((2 if A.dtype.is_complex else 1, 1, *A.grid)))
    return torch.complex(*parts) if A.dtype.is_complex else parts[0]


@dataclass(frozen=True)
class Case:
    """One row of the test table. It is measured on at least `systems` systems."""

    label: str
    n: int
    parameters: Parameters = field(default_factory=dict)
    systems: int = 1


@dataclass(kw_only=True)
class Equation(Part):
    """A family of systems. A subclass has a `name`, its settings as annotated fields, and a method `operator`.

    `train_sizes` and `test_sizes` list values of n. Setting `n` tests at that one size instead.

    `train_rhs` and `test_rhs` are "noise" (white), "product" (A times white noise) or "own" (`right_hand_side`).

    Example:
        >>> import fns
        >>> class Line(fns.Equation):
        ...     def operator(self, n, rng, parameters):
        ...         return fns.Stencil({-1: -1, 0: 2 + rng.uniform(), 1: -1}, (n - 1,))
        >>> Line(test_sizes=(32,)).cases()[0].n
        32
    """

    package = "fns.equations"
    dimensions: ClassVar[tuple[int, ...]] = (2,)
    # The form of `spectral` where none is given, not even "auto". It is that of the equation's configuration file.
    spectral_form: ClassVar[str] = "auto"

    train_sizes: Sequence[int] | None = None
    test_sizes: Sequence[int] | None = None
    n: int | None = None
    dim: int = 2
    train_rhs: str = "noise"
    test_rhs: str = "own"

    def __post_init__(self) -> None:
        require_choice(f"equation.dim for {self.name}", self.dim, self.dimensions)
        for key in ("train_rhs", "test_rhs"):
            require_choice(f"equation.{key}", getattr(self, key), ("noise", "product", "own"))
        if self.train_sizes is None:
            self.train_sizes = (32, 64) if self.dim == 2 else (16, 24, 32)
        if self.n is not None or self.test_sizes is None:
            self.test_sizes = (self.n,) if self.n is not None else (64, 256) if self.dim == 2 else (32, 64)
        for key, sizes in (("train_sizes", self.train_sizes), ("n or test_sizes", self.test_sizes)):
            require(isinstance(sizes, list | tuple) and sizes, f"equation.{key} must be a list, got {sizes!r}")
            for size in sizes:
                require_count(f"equation.{key}", size, 4, 8192 if self.dim == 2 else 512)
        self.check()

    @classmethod
    def on_registration(cls) -> None:
        require(cls.operator is not Equation.operator, f"{cls.__name__} needs a method operator(n, rng, parameters)")
        if "__dataclass_fields__" not in vars(cls):
            dataclass(kw_only=True)(cls)

    def check(self) -> None:
        """Refuse bad settings of the subclass."""

    def notes(self) -> dict[str, str]:
        """Return what a run should say about its data, by heading."""
        return {}

    def draw(self, n: int, rng: Generator) -> Parameters:
        """Parameters for one training or validation system."""
        return {}

    def test_parameters(self) -> dict[str, Parameters]:
        """Return the test cases, by label."""
        return {self.name: self.draw(max(self.test_sizes or ()), stream("test"))}

    def operator(self, n: int, rng: Generator, parameters: Parameters) -> Any:
        """Return a `Stencil` or a matrix. Most correctors need its unknowns to lie on a grid in row-major order.

        `parameters.split` is "train", "validation" or "test", and `parameters.index` counts that split's systems.
        """
        raise NotImplementedError

    def solution(self, A: Operator, parameters: Parameters) -> Any:
        """Return a known solution u, or None. The equation's own right-hand side is then A u, and a loss can read u."""
        return None

    def _operator(self, n: int, rng: Generator, parameters: Parameters) -> Any:
        return as_trainable(self.operator(n, rng, parameters))

    def right_hand_side(self, A: Operator, rng: Generator) -> Any:
        """Return the right-hand side of a test system: an array or tensor with one value per point."""
        return white_noise(A, rng)

    def cases(self) -> list[Case]:
        return [
            Case(label, n, values) for label, values in self.test_parameters().items() for n in self.test_sizes or ()
        ]

    def _system_with(self, kind: str, n: int, rng: Generator, parameters: Drawn) -> tuple[Operator, Tensor]:
        """Make one system with this kind of right-hand side."""
        A = self._operator(n, rng, parameters)

        def as_vector(values: Any) -> Tensor:
            return torch.as_tensor(values).to(A.dtype).reshape(1, *A.grid)

        if kind == "noise":
            return A, white_noise(A, rng)
        u = white_noise(A, rng) if kind == "product" else self.solution(A, parameters)
        if u is None:
            return A, as_vector(self.right_hand_side(A, rng))
        return replace(A, solution=as_vector(u)), A.apply(as_vector(u))

    def sample(self, split: str, n: int, rng: Generator, index: int = 0) -> tuple[Operator, Tensor]:
        """A training or validation system. White noise on the right shows the networks every frequency."""
        like_the_tests = split == "validation" and self.test_rhs != "own"
        kind = self.test_rhs if like_the_tests else self.train_rhs
        return self._system_with(kind, n, rng, Drawn(self.draw(n, rng), split, index))

    def test_system(self, case: Case, index: int) -> tuple[Operator, Tensor]:
        parameters = Drawn(case.parameters, "test", index)
        return self._system_with(self.test_rhs, case.n, stream("test", case.n, index), parameters)
