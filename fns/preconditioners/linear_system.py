"""One operator as the methods see it."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeVar

import scipy.sparse
from scipy.sparse.linalg import LinearOperator

from fns.errors import InputError, Unsuitable
from fns.preconditioners.base import NANOSECOND, Cost
from fns.reading.facts import Facts
from fns.reading.hints import Hints

T = TypeVar("T")

# Nanoseconds of Python for a set-up and for an iteration; of a product with A per entry; and of orthogonalising
# against one more vector per unknown.
_SETUP_OVERHEAD, _ITERATION_OVERHEAD, _PRODUCT, _ORTHOGONALISING = 2e6, 1e5, 0.6, 0.5
_SOLVE_OVERHEAD, _CHECKING = 4e5, 5

NOT_ON_THE_CPU = "it runs only on the CPU"
NO_GRID = "A lies on no grid"


@dataclass(frozen=True)
class LinearSystem:
    """What `Preconditioner.estimate` and `setup` are given.

    Rows that only fix a value are taken out of A, and the rows are scaled for symmetry and a positive diagonal.

    Attributes:
        linear: whether `setup` must give a fixed linear operator in double precision, as for `aspreconditioner()`.
    """

    facts: Facts
    # Sets up for a block, given the method that asks, the one that it asks for, and whether that must be linear.
    _for_block: Callable[[Any, str, Any, bool], LinearOperator]
    # The factors of the user's own A, which the last resort takes in place of this operator.
    whole_factors: Callable[[], Any]
    # Whether methods with coarse spaces compete.
    has_multigrid: bool
    hints: Hints
    # Whether every method that a block may get can be called from several threads.
    thread_safe: bool
    linear: bool = False
    asker: str = ""
    _remembered: dict[Any, Any] = field(default_factory=dict)

    @property
    def matrix(self) -> scipy.sparse.csr_array:
        """In double precision, with sorted rows. A user's method gets a copy of its own, which it may change."""
        return self.facts.A.sparse.matrix

    @property
    def unknowns(self) -> int:
        """How many rows `matrix` has."""
        return self.facts.A.points

    @property
    def grid(self) -> tuple[int, ...] | None:
        """The unknowns per axis, or None."""
        return None if self.facts.stencil is None else self.facts.A.grid

    @property
    def symmetric(self) -> bool:
        """Whether `matrix` is Hermitian, to about six digits."""
        return self.facts.symmetric

    @property
    def definite(self) -> bool:
        """Whether it also looks positive definite, or semi-definite, from a sample of its rows."""
        return self.facts.symmetric and self.facts.elliptic

    def preconditioner_for(self, block: Any, method: Any = None) -> LinearOperator:
        """One iteration for a matrix of your own making, as a linear operator with a `description`.

        Args:
            block: any matrix that `fns.Solver` takes.
            method: as in `fns.Solver`. None takes the cheapest, other than the one that asks and the last resort.
        """
        return self._for_block(block, self.asker, method, True)

    def inverse_for(self, block: Any, method: Any = None) -> LinearOperator:
        """As `preconditioner_for`, but unless this system is `linear`, in the quickest form and precision."""
        try:
            return self._for_block(block, self.asker, method, self.linear)
        except InputError as error:
            raise Unsuitable(f"for one of its blocks, {error}") from error

    def remembered(self, find: Callable[["LinearSystem"], T]) -> T:
        """`find(self)`, which several methods need, computed once."""
        if find not in self._remembered:
            self._remembered[find] = find(self)
        return self._remembered[find]

    @property
    def on_host(self) -> bool:
        """Methods that exist only as compiled loops would copy every vector off another device."""
        return self.facts.A.device.type == "cpu"

    @property
    def singular(self) -> bool:
        return self.facts.floating is not None

    @property
    def krylov(self) -> str:
        return "cg" if self.definite else "fgmres"

    @property
    def row_length(self) -> float:
        return self.facts.A.entries / self.facts.A.points

    @property
    def per_solve(self) -> float:
        """The seconds around the iterations of one right-hand side."""
        return NANOSECOND * (_SOLVE_OVERHEAD + _CHECKING * self.unknowns)

    def cost(self, setup: float, iteration: float, iterations: float, fixed: float = 0.0) -> Cost:
        """From nanoseconds per unknown. The product with A and the Krylov method's own work are added here."""
        A, width = self.facts.A, 1 if self.facts.real else 2
        growth = 0.0 if self.definite else _ORTHOGONALISING * width * A.points
        iteration = width * (iteration * A.points + _PRODUCT * A.entries) + _ITERATION_OVERHEAD
        setup = width * setup * A.points + fixed + _SETUP_OVERHEAD
        return Cost(NANOSECOND * setup, NANOSECOND * iteration, iterations, NANOSECOND * growth)
