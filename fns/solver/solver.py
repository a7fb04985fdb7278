"""The public `Solver` and `solve`."""

import numbers
import os
import warnings
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from scipy.sparse.linalg import LinearOperator
from torch import Tensor

from fns.errors import require
from fns.kernels.compiling import NUMPY_TYPES, Array
from fns.kernels.threads import own_threads
from fns.operators.matrix import as_operator
from fns.registry import require_choice
from fns.solver.adjoint import attach_gradient, tracked_tensors
from fns.solver.columns import Options, relative_residual, solve_columns
from fns.solver.iterate import ACCELERATIONS
from fns.solver.model import Model
from fns.solver.result import ConvergenceError, Result
from fns.solver.system import System
from fns.solver.vectors import as_columns, largest_entry

DEFAULT_MAXITER = 10_000


def checked_options(rtol: Any, maxiter: Any, accelerate: Any) -> Options:
    require(
        isinstance(rtol, numbers.Real) and 0 < float(rtol) < np.inf, f"rtol must be a positive number, got {rtol!r}"
    )
    maxiter = DEFAULT_MAXITER if maxiter is None else maxiter
    is_count = isinstance(maxiter, numbers.Integral) and int(maxiter) >= 0
    require(is_count, f"maxiter must be None or a whole number that is not negative, got {maxiter!r}")
    require_choice("accelerate", accelerate, ("auto", *ACCELERATIONS))
    return Options(float(rtol), int(maxiter), accelerate)


class Solver:
    """The Fourier Neural Solver (Cui, Jiang, Liu and Shu, 2022), set up once for A.

    Args:
        A: a SciPy sparse matrix, a torch tensor, a dense array or a `Stencil`. Its entries are copied.
        grid: the unknowns per axis, in NumPy order; None finds them from the sparsity pattern.
        model: "auto", "analytic" (nothing learned), or the path of a checkpoint.
    """

    def __init__(self, A: Any, grid: Any = None, model: str | os.PathLike[str] | Model = "auto") -> None:
        self._tracked = A if tracked_tensors(A) else None
        self._model = model
        with own_threads(), torch.no_grad():
            self._system = System(as_operator(A, grid), model)

    @property
    def grid(self) -> tuple[int, ...]:
        return self._system.A.grid

    def solve(
        self,
        b: Any,
        x0: Any = None,
        rtol: float = 1e-6,
        maxiter: int | None = None,
        accelerate: str = "auto",
        check: bool = True,
    ) -> Result:
        """Solve A x = b until ‖b − Ax‖ ≤ rtol · ‖b‖.

        Args:
            b: a list, array or tensor of shape (N,), (N, k) or the grid's own.
            x0: a first guess of the same size.
            rtol: the tolerance on the true relative residual.
            maxiter: the most iterations per right-hand side; None allows 10,000.
            accelerate: "auto", "none" (the paper's Algorithm 2), "cg" or "fgmres".
            check: whether to raise `ConvergenceError` if the tolerance is not met.
        """
        result = self._solve(b, x0, checked_options(rtol, maxiter, accelerate))
        if check and not result.converged:
            raise ConvergenceError(result)
        return result

    def _solve(self, b: Any, x0: Any, options: Options) -> Result:
        coefficients = self._system.A.coefficients
        given, form = as_columns("b", b, self.grid)
        columns = given.detach().to(coefficients.device, torch.promote_types(given.dtype, coefficients.dtype))
        start = None
        if x0 is not None:
            start = as_columns("x0", x0, self.grid)[0].detach()
            require(len(start) == len(columns), f"x0 has {len(start)} column(s), and b has {len(columns)}")
            require(columns.is_complex() or not start.is_complex(), "x0 is complex, but A and b are real")
            largest_entry("x0", start)
            start = start.to(columns)
        with own_threads(), torch.no_grad():
            result = solve_columns(self._system, columns, start, options)
            if form.single:
                result = self._in_single_precision(result, columns, options.rtol)
        x = result.x
        if form.kind is Tensor and torch.is_grad_enabled() and (given.requires_grad or self._tracked is not None):
            wide = attach_gradient(x.to(columns.dtype), given, self._tracked, lambda g: self._solve_adjoint(g, options))
            x = wide.to(x.dtype)
        return replace(result, x=form.restore(x))

    def _in_single_precision(self, result: Result, b: Tensor, rtol: float) -> Result:
        """Round x to the type of b, unless that alone would break the tolerance."""
        x = result.x.to(torch.complex64 if b.is_complex() else torch.float32)
        residual = max(relative_residual(self._system, x[k : k + 1], b[k : k + 1]) for k in range(len(b)))
        if residual <= rtol or not result.converged:
            return replace(result, x=x, residuals=[*result.residuals[:-1], residual])
        narrow, wide = (str(tensor.dtype).removeprefix("torch.") for tensor in (x, b))
        note = (
            f"{narrow} cannot hold a solution to rtol={rtol:g} (rounding to it leaves a residual of {residual:.1e}), "
            f"so x is {wide}; ask for rtol={3 * residual:.0e} or more to get {narrow}"
        )
        warnings.warn(note, RuntimeWarning, stacklevel=4)
        return replace(result, reason=f"{result.reason}; {note}")

    @cached_property
    def _adjoint(self) -> System:
        system = self._system
        return system if system.hermitian else System(system.A.adjoint().scaled(1 / system.scale), self._model)

    def _solve_adjoint(self, grad: Tensor, options: Options) -> Tensor:
        grad = grad.resolve_conj().contiguous()
        with own_threads(), torch.no_grad():
            if self._system.reduction.fixed is None and self._system.facts.annihilates_constants:
                grad = grad - grad.mean(tuple(range(1, grad.ndim)), keepdim=True)  # x had its mean removed
            result = solve_columns(self._adjoint, grad, None, options)
        if not result.converged:
            raise ConvergenceError(replace(result, reason=f"{result.reason} (in the adjoint solve for the gradient)"))
        return result.x

    def aspreconditioner(self) -> LinearOperator:
        """One iteration as a fixed linear operator M ≈ A⁻¹; symmetric positive definite when A is."""
        system = self._system
        with own_threads(), torch.no_grad():
            step = system.linear_step()

        def apply(r: Array) -> Array:
            if np.iscomplexobj(r) and not system.A.dtype.is_complex:
                return apply(r.real) + 1j * apply(r.imag)
            vector = torch.tensor(np.ascontiguousarray(r).reshape(1, *self.grid)).to(system.A.coefficients)
            with own_threads(), torch.no_grad():
                return (step(vector) * system.scale).numpy(force=True).reshape(r.shape)

        adjoint = apply if system.hermitian else None
        return LinearOperator((system.A.points,) * 2, apply, adjoint, dtype=NUMPY_TYPES[system.A.dtype])

    def __repr__(self) -> str:
        system = self._system
        A, first = system.A, system.methods[0]
        found = [
            f"{'constant' if system.facts.uniform else 'variable'} {len(A.offsets)}-point stencil",
            "complex" if A.dtype.is_complex else "real",
            ("Hermitian" if A.dtype.is_complex else "symmetric") if system.hermitian else "not symmetric",
            *([f"periodic in axes {[axis for axis in range(A.dim) if A.periodic[axis]]}"] if any(A.periodic) else []),
            *([f"{int(system.reduction.fixed.sum())} fixed rows"] if system.reduction.fixed is not None else []),
        ]
        return f"Solver(grid={A.grid}; {', '.join(found)}; {system.describe(first, system.acceleration(first))})"


def solve_watched(solver: Solver, b: Any, options: Options) -> Result:
    """`Solver.solve(b, check=False)` with the progress report and the deadline that the commands need."""
    return solver._solve(b, None, options)


def solve(
    A: Any,
    b: Any,
    *,
    grid: Any = None,
    model: str | os.PathLike[str] = "auto",
    x0: Any = None,
    rtol: float = 1e-6,
    maxiter: int | None = None,
    accelerate: str = "auto",
    check: bool = True,
) -> Result:
    """Set up for A and solve A x = b. Takes the keywords of `Solver` and of `Solver.solve`."""
    checked_options(rtol, maxiter, accelerate)  # before the set-up, which can take seconds
    return Solver(A, grid, model).solve(b, x0, rtol, maxiter, accelerate, check)
