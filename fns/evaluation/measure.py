"""Measuring one method on the test systems of one case, always with the same stopping rule."""

import math
import statistics
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse
import torch

from fns.equations.base import Case, Equation
from fns.errors import InputError, require
from fns.models.model import Model
from fns.operators.operator import APPLIED, Operator
from fns.registry import require_choice, require_count, require_number
from fns.runtime.compiling import Array
from fns.solver.options import Options
from fns.solver.solver import Solver, solve_with
from fns.structure.layout import as_operator

_HISTORY_POINTS = 10_001


@dataclass(frozen=True)
class Limits:
    """The stopping rule of an evaluation. With `squared`, `rtol` bounds the square of the relative residual."""

    systems: int = 10
    rtol: float = 1e-6
    maxiter: int = 10_000
    max_seconds: float | None = None
    squared: bool = False
    device: str = "cpu"

    def __post_init__(self) -> None:
        require_count("evaluation.systems", self.systems, 1, 10**6)
        require_count("evaluation.maxiter", self.maxiter, 1, 10**9)
        require_number("evaluation.rtol", self.rtol, 0, 1)
        require_choice("evaluation.squared", self.squared, (True, False))
        usable = self.device == "cpu" or (str(self.device).startswith("cuda") and torch.cuda.is_available())
        require(usable, f"evaluation.device must be cpu, or cuda where torch sees a GPU; got {self.device!r}")
        if self.max_seconds is not None:
            require_number("evaluation.max_seconds", self.max_seconds, 0, 1e9)

    @property
    def tolerance(self) -> float:
        return self.rtol**0.5 if self.squared else self.rtol

    def deadline(self) -> float:
        return time.perf_counter() + (self.max_seconds or math.inf)


@dataclass(frozen=True)
class Problem:
    A: scipy.sparse.csr_array
    b: Array
    grid: tuple[int, ...] | None
    field: Any = None

    def residual(self, x: Array) -> float:
        # Not through BLAS, whose threads would go on spinning during the next timed run.
        return math.sqrt(np.sum(np.abs(self.b - self.A @ x) ** 2) / np.sum(np.abs(self.b) ** 2))


@dataclass(frozen=True)
class Run:
    """One solve. `stop` is why it ended if it did not converge, and `overhead` is the time spent on watching it."""

    x: Array
    residuals: list[float]
    applications: float | None
    stop: str
    overhead: float = 0.0


Method = Callable[[Problem, Limits], Run]


def model_method(model: Model | str, accelerate: str, device: str | None = None) -> Method:
    """It runs on `device`, or else on that of the limits."""

    def run(problem: Problem, limits: Limits) -> Run:
        before, place = APPLIED.unknowns, torch.device(device or limits.device)
        may_read_field = isinstance(model, Model) and not model.is_built_in and problem.field is not None
        A: Any = problem.A
        if problem.grid is not None and (may_read_field or place.type != "cpu"):
            A = as_operator(problem.A, problem.grid)
            A = (A.with_field(problem.field) if may_read_field else A).to(place)
        solver = Solver(A, problem.grid, model, fallback=False)
        options = Options(limits.tolerance, limits.maxiter, accelerate, deadline=limits.deadline())
        result = solve_with(solver, problem.b, options)
        # The unlearned coarse spaces have kernels of their own, whose products are not counted.
        products = (APPLIED.unknowns - before) / len(problem.b) if model != "unlearned" and problem.grid else None
        return Run(result.x, result.residuals, products, result.reason.split(":")[0])

    return run


def make_problem(equation: Equation, case: Case, index: int) -> Problem:
    A, f = equation.test_system(case, index)
    field = None if A.field is None else A.field[0]
    return Problem(A.tocsr(), f.numpy().ravel(), A.grid if isinstance(A, Operator) else None, field)


def measure(name: str, method: Method, equation: Equation, case: Case, limits: Limits) -> dict[str, Any]:
    """Return one row of results, with the first system's "history". A case ends at its first failure."""
    row: dict[str, Any] = {"case": case.label, "n": case.n, "method": name, "status": "converged", "systems": 0}
    row |= dict.fromkeys(
        ("iterations", "iterations_std", "iterations_max", "applications", "seconds", "seconds_std", "residual")
    )
    runs, times, residuals = [], [], []
    for index in range(max(limits.systems, case.systems)):
        problem = make_problem(equation, case, index)
        try:
            if index == 0:  # compile and load before the clock starts
                method(problem, Limits(maxiter=2, device=limits.device))
            start = time.perf_counter()
            runs.append(run := method(problem, limits))
        except InputError as error:
            return {**row, "status": f"refused: {error}", "history": []}
        except RuntimeError as error:  # as from a network for another grid
            return {**row, "status": f"refused: it fails at n={case.n} ({error})", "history": []}
        times.append(time.perf_counter() - start - run.overhead)
        residuals.append(problem.residual(run.x))
        if not residuals[-1] <= limits.tolerance:
            row["status"] = "inaccurate" if run.stop == "converged" else run.stop
            runs, times, residuals = runs[-1:], times[-1:], residuals[-1:]
            break
    # A solve that only made things worse returns its start, whose residual says nothing about the method.
    gave_up = row["status"] == "diverged" or not runs[-1].x.any()
    history = runs[0].residuals[:-1] if gave_up else runs[0].residuals
    counts = [len(run.residuals) - 1 for run in runs]
    return row | {
        "systems": len(runs),
        "iterations": statistics.fmean(counts),
        "iterations_std": statistics.pstdev(counts),
        "iterations_max": max(counts),
        "applications": None
        if runs[0].applications is None
        else statistics.fmean(run.applications or 0 for run in runs),
        "seconds": statistics.fmean(times),
        "seconds_std": statistics.pstdev(times),
        "residual": max(residuals) if np.isfinite(residuals).all() and not gave_up else None,
        "history": [r for r in history[:_HISTORY_POINTS] if math.isfinite(r)],
    }


def iterations_cell(row: dict[str, Any]) -> str:
    """Mean ± standard deviation, or how the run failed."""
    status = row["status"].split(":")[0]
    if status == "converged":
        return f"{row['iterations']:.1f} ± {row['iterations_std']:.1f}"
    if status in ("maxiter", "time"):
        return f"> {row['iterations']:.0f} ({'step' if status == 'maxiter' else 'time'} cap)"
    return status
