"""One A as the user gave it, and the `System` for its values as they are now."""

from contextlib import suppress
from typing import Any

import torch
from torch import Tensor

from fns.errors import InputError
from fns.operators.operator import AnyOperator, Operator
from fns.operators.stencil import Stencil
from fns.solver.selection.choice import Choice
from fns.solver.system import System
from fns.solver.tensors.entries import Entries, tensors_of
from fns.structure.entries import as_csr, checked_copy
from fns.structure.layout import read_operator
from fns.structure.pattern import Pattern


def _same(tensor: Tensor, other: Tensor) -> bool:
    return tensor.device == other.device and tensor.dtype == other.dtype and torch.equal(tensor, other)


class Source:
    """The A of one solve. Each solve keeps its own, because its derivative may be taken after an `update`.

    `A` is None once its entries are copied. Tensors stay, because they may change.
    """

    def __init__(self, A: Any, grid: Any, choice: Choice, earlier: System | None = None) -> None:
        self.A, self.grid, self.choice = A, grid, choice
        self._state: tuple[list[Tensor] | None, System | None] = None, earlier

    @staticmethod
    def of(system: System) -> "Source":
        source = Source(None, None, system.choice)
        source._state = [], system
        return source

    @property
    def system(self) -> System:
        assert self._state[1] is not None
        return self._state[1]

    def _read(self, entries: Entries | None, values: Tensor | None, grid: Any) -> AnyOperator:
        if entries is not None and values is not None:
            return entries.operator(values, grid, self.choice.needs_grid)
        return self.A if isinstance(self.A, AnyOperator) else read_operator(self.A, grid, self.choice.needs_grid)

    def _read_like(self, entries: Entries | None, values: Tensor | None, earlier: System | None) -> AnyOperator:
        """The earlier layout spares the search for one, unless the pattern has changed."""
        if earlier is not None and self.grid is None:
            with suppress(InputError):
                A = None
                if isinstance(earlier.given, Operator):
                    A = self._read(entries, values, earlier.given.grid)
                elif entries is None and not isinstance(self.A, Stencil):
                    A = checked_copy(*as_csr(self.A))
                if A is not None and Pattern.of(A).resembles(Pattern.of(earlier.given)):
                    return A
        return self._read(entries, values, self.grid)

    def system_for(self, entries: Entries | None, values: Tensor | None) -> System:
        known, system = self._state
        tensors = [] if entries is None or values is None else [values, *entries.pattern]
        if known is None or system is None or not all(map(_same, tensors, known)):
            A = self._read_like(entries, values, system)
            if system is not None and A.unknowns != system.A.unknowns:
                raise InputError(
                    f"the new A has {A.unknowns} rows, and the old one {system.A.unknowns}; make a new Solver"
                )
            system = System(A, self.choice, system)
            self._state = [tensor.detach().clone() for tensor in tensors], system
            self.A = self.A if tensors_of(self.A) else None
        return system
