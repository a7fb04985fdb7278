"""The public `Solver` and `solve`."""

import os
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from scipy.sparse.linalg import LinearOperator
from torch import Tensor, nn

from fns.errors import InputError, require, warn_the_caller
from fns.kernels.autodiff import opaque
from fns.operators.operator import Operator
from fns.preconditioners.base import Preconditioner
from fns.registry import require_count
from fns.runtime.threads import in_own_threads, plain_tensors
from fns.solver import pickling
from fns.solver.history import History
from fns.solver.options import Options, checked_options
from fns.solver.result import ConvergenceError, Result
from fns.solver.running.attempts import describe
from fns.solver.running.columns import joined
from fns.solver.selection.choice import Choice
from fns.solver.selection.explanation import Explanation, explain
from fns.solver.source import Source
from fns.solver.system import OneIteration, System
from fns.solver.tensors.derivatives import Call
from fns.solver.tensors.entries import entries_of, tensors_of
from fns.solver.tensors.session import Session
from fns.solver.tensors.vectors import Form, as_columns
from fns.structure.hints import Hints

_LONGEST_HISTORY = 64


def _call(source: Source, session: Session, adjoint: bool = False) -> tuple[Call, Tensor | None]:
    entries = entries_of(source.A) if tensors_of(source.A) else None
    return Call(session.run, entries, adjoint), None if entries is None else entries.values


@in_own_threads
def _current(source: Source) -> System:
    """Return the system for A as it is now. Only inside the operation do `torch.func` and `vmap` give plain tensors."""
    call, values = _call(source, Session(source.system_for, Options(1.0)))
    call(None if values is None else values.detach(), torch.empty(0, 1))
    return source.system


class Solver:
    """The Fourier Neural Solver (Cui, Jiang, Liu and Shu, 2022), set up once for A.

    Args:
        A: a SciPy sparse matrix, a torch tensor, a dense array or a `Stencil`. Arrays are copied. Tensors are
            followed: if they have changed in place, the next solve takes them as `update` would.
        grid: the unknowns per axis, in NumPy order; None looks for them in the sparsity pattern.
        model: "auto", "unlearned", "analytic", a shipped model's name, a checkpoint's path, or an `FNSModule`.
        fallback: whether "auto" and "unlearned" may use the direct fallback: PARDISO, CHOLMOD or SuperLU.
        method: one of `fns.methods()`, or settings such as `{"name": "classical_amg", "strength": 0.5}`. It then runs
            alone. If it does not suit A, a `ValueError` says why.
        gradient: for edge elements, the discrete gradient, with one row per unknown and one column per node.
        near_null_space: vectors that A nearly maps to zero, such as the rigid-body modes, as columns.
        coordinates: the positions (nodes, dim) of a mesh's nodes, or of each unknown. They give the rigid-body modes
            of solids and shells, and with `gradient`, the auxiliary space of edge elements.
        history: how many earlier solutions each solve starts from. With 0, solves are independent.

    Example:
        >>> import fns, numpy as np
        >>> A = fns.Stencil({(0, 0): 4, (0, 1): -1, (0, -1): -1, (1, 0): -1, (-1, 0): -1}, (40, 50))
        >>> solver = fns.Solver(A, method="aggregation_amg")
        >>> solver.solve(np.ones(A.grid)).converged
        True
    """

    @opaque
    def __init__(
        self,
        A: Any,
        grid: Any = None,
        model: str | os.PathLike[str] | nn.Module = "auto",
        fallback: bool = True,
        *,
        method: str | Mapping[str, Any] | Preconditioner | None = None,
        gradient: Any = None,
        near_null_space: Any = None,
        coordinates: Any = None,
        history: int = 0,
    ) -> None:
        choice = replace(Choice.of(model, fallback, method), hints=Hints.of(gradient, near_null_space, coordinates))
        self._start(A, grid, choice, history)

    def _start(self, A: Any, grid: Any, choice: Choice, history: int = 0) -> None:
        history = int(history) if isinstance(history, np.integer) else history
        require_count("history", history, 0, _LONGEST_HISTORY)
        self._source, self._history = Source(A, grid, choice), History(history) if history else None
        _current(self._source)

    @opaque
    def update(self, A: Any) -> None:
        """Take a new A of the same size, usually with new values in the same pattern.

        The layout and the method stay, and so does as much of the set-up as still pays.

        Args:
            A: any matrix that the constructor takes. If it is refused, the old one stays.

        Example:
            >>> import fns
            >>> solver = fns.Solver([[2, 0], [0, 4]], history=4)
            >>> solver.update([[4, 0], [0, 8]])
            >>> solver.solve([1, 1]).x
            [0.25, 0.125]
        """
        _current(source := Source(A, self._source.grid, self._source.choice, self._system))
        self._source = source

    @property
    def _system(self) -> System:
        return self._source.system

    @property
    def grid(self) -> tuple[int, ...] | None:
        """The unknowns per axis, or None if A does not lie on a grid."""
        return A.grid if isinstance(A := self._system.A, Operator) else None

    @opaque
    def solve(
        self,
        b: Any,
        x0: Any = None,
        rtol: float = 1e-6,
        maxiter: int | None = None,
        accelerate: str = "auto",
        check: bool = True,
        *,
        atol: float = 0.0,
        callback: Callable[[float], object] | None = None,
        transpose: bool = False,
    ) -> Result:
        """Solve A x = b until ‖b − Ax‖ ≤ max(rtol · ‖b‖, atol), also with every row given equal weight.

        Args:
            b: a list, array or tensor of shape (N,), (N, k) or the grid's own.
            x0: a first guess of the same size.
            rtol: the tolerance on the true relative residual.
            maxiter: the most iterations per right-hand side; None allows 10,000.
            accelerate: "auto", "none" (the paper's Algorithm 2), "cg" or "fgmres".
            check: whether to raise `ConvergenceError` if the tolerance is not met.
            atol: the tolerance on ‖b − Ax‖ itself.
            callback: called with the relative residual, once an iteration.
            transpose: solve Aᵀ x = b instead.
        """
        return self._solve(b, x0, checked_options(rtol, maxiter, accelerate, atol, callback, transpose), check)

    @in_own_threads
    def _solve(self, b: Any, x0: Any, options: Options, check: bool = False) -> Result:
        source, A = self._source, self._system.A
        columns, form = as_columns("b", b, A.unknowns, self.grid)
        columns, start = columns.to(torch.promote_types(columns.dtype, A.dtype)), None
        if x0 is not None:
            start = as_columns("x0", x0, A.unknowns, self.grid)[0].detach()
            require(len(start) == len(columns), f"x0 has {len(start)} column(s), and b has {len(columns)}")
            require(columns.is_complex() or not start.is_complex(), "x0 is complex, but A and b are real")
            start = start.to(columns.device, columns.dtype)
        session = Session(source.system_for, options, form.single, self._history)
        call, values = _call(source, session, adjoint=options.transpose)
        if options.transpose:
            x = call(values, columns.conj(), None if start is None else start.conj()).conj().resolve_conj()
        else:
            x = call(values, columns, start)
        result = joined(session.results, x)
        result = _in_single_precision(result, session, form) if form.single else result
        result = replace(result, x=form.restore(result.x))
        if check and not result.converged:
            raise ConvergenceError(result)
        return result

    @opaque
    def aspreconditioner(self) -> LinearOperator:
        """Return one iteration as a fixed linear operator M ≈ A⁻¹; symmetric positive definite when A is."""
        return _Preconditioner(_current(self._source))

    @opaque
    @in_own_threads
    def explain(self) -> Explanation:
        """Return every method with its estimate and its parameters, or its reason why not. It prints as a table."""
        with plain_tensors():
            return explain(_current(self._source).plan)

    def __getstate__(self) -> dict[str, Any]:
        """Return the entries and the model; the set-up is done again on loading, which is quicker than storing it."""
        source, history = self._source, 0 if self._history is None else self._history.length
        if (tensors := tensors_of(source.A)) and all(tensor.is_leaf for tensor in tensors):
            return pickling.stored(source.A, source.grid, source.choice, history)
        return pickling.stored(_current(source).given, None, source.choice, history)

    def __setstate__(self, state: Any) -> None:
        self._start(*pickling.restored(state))

    def __repr__(self) -> str:
        system = self._system
        A = system.A
        found = [f"{A.unknowns} unknowns, {A.entries / A.unknowns:.1f} entries per row"]
        if isinstance(A, Operator):
            found = [f"{'constant' if system.rows.inner.uniform else 'variable'} {len(A.offsets)}-point stencil"]
            if any(A.periodic):
                found.append(f"periodic in axes {np.flatnonzero(A.periodic).tolist()}")
        found += ["complex" if A.dtype.is_complex else "real"]
        found += [("Hermitian" if A.dtype.is_complex else "symmetric") if A.hermitian else "not symmetric"]
        found += [] if system.rows.fixed is None else [f"{int(system.rows.fixed.sum())} fixed rows"]
        if system.null_space is not None:
            found.append(f"a constant null space on {len(system.null_space.regions.anchors)} region(s)")
        try:
            candidate, inverse = system.plan.first()
            how = describe(candidate, inverse, "none" if candidate.iteration.exact else candidate.iteration.accelerate)
        except InputError as refusal:  # a kept set-up has failed, and the method does not suit the new A
            how = str(refusal)
        return f"Solver(grid={self.grid}; {', '.join(found)}; {how})"


class _Preconditioner(OneIteration):
    """What `aspreconditioner` returns. It is pickled as a `Solver` for the same entries."""

    def __reduce__(self) -> tuple[Any, ...]:
        solver = Solver.__new__(Solver)
        solver._source, solver._history = Source.of(self._system), None
        return Solver.aspreconditioner, (solver,)


def _in_single_precision(result: Result, session: Session, form: Form) -> Result:
    """Round x to the type of b, unless that alone would break the tolerance."""
    residuals, worst, holds = zip(*session.rounded, strict=True)
    x = result.x.to(torch.complex64 if result.x.is_complex() else torch.float32)
    rounded = replace(result, x=x, residuals=[*result.residuals[:-1], max(residuals)])
    if all(holds) or not result.converged:
        return rounded
    narrow, wide = (str(tensor.dtype).removeprefix("torch.") for tensor in (x, result.x))
    cause = f"{narrow} cannot hold a solution to rtol={session.options.rtol:g} (rounding to it leaves {max(worst):.1e})"
    remedy = f"ask for rtol={3 * max(worst):.0e} or more"
    if not form.has_double:
        return replace(rounded, converged=False, reason=f"precision: {cause}, and b's device has no {wide}; {remedy}")
    note = f"{cause}, so x is {wide}; {remedy} to get {narrow}"
    warn_the_caller(note)
    return replace(result, reason=f"{result.reason}; {note}")


def solve_with(solver: Solver, b: Any, options: Options, check: bool = False) -> Result:
    """`Solver.solve` with the options that only this package sets, such as a deadline."""
    return solver._solve(b, None, options, check)


@opaque
@in_own_threads
def solve(
    A: Any,
    b: Any,
    *,
    grid: Any = None,
    model: str | os.PathLike[str] | nn.Module = "auto",
    fallback: bool = True,
    method: str | Mapping[str, Any] | Preconditioner | None = None,
    gradient: Any = None,
    near_null_space: Any = None,
    coordinates: Any = None,
    x0: Any = None,
    rtol: float = 1e-6,
    atol: float = 0.0,
    maxiter: int | None = None,
    accelerate: str = "auto",
    callback: Callable[[float], object] | None = None,
    transpose: bool = False,
    check: bool = True,
) -> Result:
    """Set up for A and solve A x = b. A, b and the keywords are those of `Solver` and of `Solver.solve`.

    Example:
        >>> import fns
        >>> fns.solve([[2, -1], [-1, 2]], [1, 1]).x
        [1.0, 1.0]
    """
    options = checked_options(rtol, maxiter, accelerate, atol, callback, transpose)  # before the set-up
    hints, solver = Hints.of(gradient, near_null_space, coordinates), Solver.__new__(Solver)
    shape: Any = getattr(b, "shape", ())
    columns = shape[1] if len(shape) == 2 and shape[:1] == tuple(getattr(A, "shape", ()))[:1] else 1
    solver._start(A, grid, replace(Choice.of(model, fallback, method), hints=hints, columns=columns))
    return solver._solve(b, x0, options, check)
