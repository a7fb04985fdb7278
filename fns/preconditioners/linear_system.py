"""One operator as the methods see it."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeVar

import scipy.sparse
from scipy.sparse.linalg import LinearOperator

from fns.errors import InputError, Unsuitable
from fns.operators.operator import Operator
from fns.preconditioners.direct.whole import WholeMatrix
from fns.preconditioners.work import Work
from fns.runtime.compiling import Array
from fns.structure.facts import Facts
from fns.structure.hints import Hints

T = TypeVar("T")


def _modes(system: "LinearSystem") -> Array | None:
    hints = system.hints
    return hints.modes(None if hints.coordinates is None else system.facts.points)


@dataclass(frozen=True)
class LinearSystem:
    """What `Preconditioner.estimate` and `setup` are given.

    Rows that only fix a value are taken out of A, and the rows are scaled for symmetry and a positive diagonal.

    Attributes:
        linear: whether `setup` must give a fixed linear operator in double precision, as for `aspreconditioner()`.
    """

    facts: Facts
    # Sets up for a block, given the method that asks, the one asked for, whether that must be linear, and hints.
    _for_block: Callable[[Any, str, Any, bool, Hints], Any]
    # The direct fallback factors the user's own A in place of this operator.
    whole: WholeMatrix
    # Whether methods with coarse spaces compete.
    has_multigrid: bool
    hints: Hints
    # Whether every method that a block may get can be called from several threads.
    thread_safe: bool
    linear: bool = False
    asker: str = ""
    # During a set-up, this collects the work of one iteration for each block.
    block_work: list[Work] = field(default_factory=list)
    _remembered: dict[Any, Any] = field(default_factory=dict)

    @property
    def matrix(self) -> scipy.sparse.csr_array:
        """In double precision, with sorted rows. A user's method gets a copy of its own, which it may change."""
        return self.facts.A.sparse.matrix

    @property
    def unknowns(self) -> int:
        """How many rows `matrix` has."""
        return self.facts.A.unknowns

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
        """Return one iteration for a matrix of your own making, as a linear operator with a `description`.

        Args:
            block: any matrix that `fns.Solver` takes.
            method: as in `fns.Solver`. None chooses as "auto" does, without the one that asks and the direct fallback.
        """
        return self._block_inverse(block, method, True, Hints())

    def _block_inverse(self, block: Any, method: Any, linear: bool, hints: Hints) -> LinearOperator:
        inverse = self._for_block(block, self.asker, method, linear, hints)
        self.block_work.append(inverse.work)
        return inverse

    def inverse_for(self, block: Any, method: Any = None, hints: Hints | None = None) -> LinearOperator:
        """Act as `preconditioner_for` does, but unless this system is `linear`, in the quickest form and precision."""
        try:
            return self._block_inverse(block, method, self.linear, hints or Hints())
        except InputError as error:
            raise Unsuitable(f"for one of its blocks, {error}") from error

    def remembered(self, find: Callable[["LinearSystem"], T]) -> T:
        """`find(self)`, which several methods need, computed once."""
        if find not in self._remembered:
            self._remembered[find] = find(self)
        return self._remembered[find]

    @property
    def on_host(self) -> bool:
        return self.facts.A.device.type == "cpu"

    @property
    def singular(self) -> bool:
        return self.facts.constant_null_space is not None

    @property
    def krylov(self) -> str:
        return "cg" if self.definite else "fgmres"

    @property
    def stencil(self) -> Operator:
        """The operator, for a method that needs a grid."""
        assert self.facts.stencil is not None
        return self.facts.stencil

    @property
    def near_null_space(self) -> Array | None:
        return self.remembered(_modes)

    @property
    def entries(self) -> int:
        return self.facts.A.entries
