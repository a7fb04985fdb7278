"""One call of `Solver.solve`: the solves on plain tensors behind it, its derivatives' included."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from fns.kernels.vectors import in_rows
from fns.runtime.threads import in_own_threads, plain_tensors
from fns.solver.history import History
from fns.solver.options import Options
from fns.solver.result import ConvergenceError, Result
from fns.solver.running.columns import check_solution, solve_columns
from fns.solver.system import System
from fns.solver.tensors.derivatives import Call
from fns.solver.tensors.entries import Entries
from fns.solver.tensors.vectors import largest_entry


@dataclass
class Session:
    """The record of one call.

    `results` gets one entry per operator. If `single`, `rounded` gets each x's residual in single precision.
    """

    system_for: Callable[[Entries | None, Tensor | None], System]
    options: Options
    single: bool = False
    history: History | None = None
    results: list[Result] = field(default_factory=list)
    rounded: list[tuple[float, float, bool]] = field(default_factory=list)

    @in_own_threads
    def run(self, call: Call, values: Tensor | None, b: Tensor, x0: Tensor | None) -> Tensor:
        with plain_tensors():
            system = self.system_for(call.entries, values)
            if not len(b):
                return b.clone()
            system = system.adjoint if call.adjoint else system

            def on_grid(vectors: Tensor) -> Tensor:
                vectors = vectors.detach().resolve_conj().resolve_neg().to(system.A.device)
                return in_rows(vectors).reshape(len(b), *system.A.grid)

            if x0 is not None:
                largest_entry("x0", x0 := on_grid(x0))
            solve = self._for_derivative if call.for_derivative else self._for_result
            sides, kind = on_grid(b), (call.adjoint, call.for_derivative)
            if self.history is None:
                return solve(system, sides, x0).reshape(b.shape).to(b.device)
            x = solve(system, sides, self.history.starts(kind, system, sides, x0))
            if x.sum().isfinite():
                self.history.add(kind, system, sides, x)
            return x.reshape(b.shape).to(b.device)

    def _for_result(self, system: System, b: Tensor, x0: Tensor | None) -> Tensor:
        result = solve_columns(system, b, x0, self.options)
        self.results.append(replace(result, x=None))
        narrow = result.x.to(torch.complex64 if b.is_complex() else torch.float32) if self.single else b[:0]
        for k in range(len(narrow)):
            reached, holds = check_solution(system, narrow[k : k + 1], b[k : k + 1], self.options)
            self.rounded.append((reached.plain, max(reached.plain, reached.equilibrated), holds))
        return result.x

    def _for_derivative(self, system: System, b: Tensor, x0: Tensor | None) -> Tensor:
        if not b.isfinite().all():  # loss scaling relies on an overflow passing through
            return torch.full_like(b, torch.nan)
        # An absolute tolerance says nothing about the size of a gradient.
        rtol = self.options.rtol or (1e-8 if self.options.atol else 0.0)
        result = solve_columns(system, b, x0, replace(self.options, rtol=rtol, atol=0.0, callback=None, project=True))
        if not result.converged:
            raise ConvergenceError(replace(result, reason=f"{result.reason} (in the solve for a derivative)"))
        return result.x
