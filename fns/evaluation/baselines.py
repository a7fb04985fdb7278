"""The classical methods that a model is compared with."""

import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse.linalg
import torch
from torch import Tensor

from fns.correctors.multigrid import Multigrid
from fns.errors import InputError, require
from fns.evaluation.bicgstab import bicgstab_l
from fns.evaluation.measure import Limits, Method, Problem, Run, model_method
from fns.evaluation.wave_baselines import born_series, shifted_laplacian
from fns.kernels.sparse_triangle import factor_without_fill, substitute_backward, substitute_forward
from fns.models.files import load_model
from fns.models.model import Model
from fns.operators.operator import Operator, unit_offset
from fns.runtime.compiling import host
from fns.smoothers.base import Smoother, Sweep
from fns.solver.krylov.monitor import Monitor, Patience

_ONE_SWEEP = {"name": "jacobi", "sweeps": 1, "omega": 2 / 3}
_GMRES_RESTART = 50
_ILU = {
    "drop_tol": 1e-3,
    "fill_factor": 30,
    "permc_spec": "MMD_AT_PLUS_A",
    "diag_pivot_thresh": 0.0,
    "drop_rule": "basic",
    "options": {"SymmetricMode": True},
}


class _LineJacobi(Smoother):
    """Solves all lines along x at once, with weight 2/3."""

    name = "line_jacobi"
    any_precision = linear = True
    symmetric = True

    def setup(self, A: Operator) -> Sweep:
        planes = dict(zip(A.offsets, host(A.per_point().coefficients[0]).reshape(len(A.offsets), -1), strict=True))
        lower, middle, upper = (
            planes.get(unit_offset(A.dim, A.dim - 1, step), np.zeros(A.unknowns)) for step in (-1, 0, 1)
        )
        bands = np.stack([np.roll(upper, 1), middle, np.roll(lower, -1)])

        def sweep(f: Tensor, u: Tensor | None) -> Tensor:
            r = f if u is None else A.residual(u, f)
            step = (
                2
                / 3
                * torch.from_numpy(scipy.linalg.solve_banded((1, 1), bands, host(r).ravel(), check_finite=False))
                .to(f)
                .view_as(f)
            )
            return step if u is None else u + step

        return sweep


def _multigrid(smoother: Smoother | None = None) -> Method:
    model = Model(_ONE_SWEEP, {"name": "multigrid"}, post_smooth=True)
    model.smoother = smoother or model.smoother
    return model_method(model.eval(), "none")


class _Watch:
    """Holds another package's iteration to our stopping rule, and counts its products with A."""

    def __init__(self, problem: Problem, limits: Limits) -> None:
        self.problem, self.products, self.overhead = problem, 0, 0.0
        self.x = np.zeros_like(problem.b)
        self.monitor = Monitor(limits.tolerance, limits.maxiter, limits.deadline())
        self.monitor.begin(1.0, Patience(limits.maxiter, 1.0))
        self.A = scipy.sparse.linalg.LinearOperator(problem.A.shape, self.multiply, dtype=problem.A.dtype)

    def multiply(self, x: Any) -> Any:
        self.products += 1
        return self.problem.A @ x

    def __call__(self, x: Any) -> None:
        start = time.perf_counter()
        self.x = x.copy()
        residual = self.problem.residual(x)
        self.overhead += time.perf_counter() - start
        if not self.monitor.record(residual):
            raise StopIteration


def _watched(iterate: Callable[[_Watch], object], counts_products: bool = True) -> Method:
    def run(problem: Problem, limits: Limits) -> Run:
        watch = _Watch(problem, limits)
        with suppress(StopIteration), np.errstate(all="ignore"):
            iterate(watch)
        products = watch.products if counts_products else None
        return Run(watch.x, watch.monitor.residuals, products, watch.monitor.stop or "breakdown", watch.overhead)

    return run


def _scipy(solver: Any, watch: _Watch) -> None:
    solver(watch.A, watch.problem.b, rtol=0, maxiter=watch.monitor.maxiter, callback=watch)


def _gmres(watch: _Watch) -> None:
    """SciPy shows x only at restarts, so the history between them is its own estimate."""
    monitor = watch.monitor
    while monitor.stop is None and watch.problem.residual(watch.x) > monitor.rtol:
        steps = min(_GMRES_RESTART, monitor.maxiter - monitor.iterations)
        before = monitor.iterations
        watch.x, _ = scipy.sparse.linalg.gmres(
            watch.A,
            watch.problem.b,
            watch.x,
            rtol=monitor.rtol,
            restart=steps,
            maxiter=1,
            callback=monitor.record,
            callback_type="pr_norm",
        )
        if monitor.iterations == before:
            return


def _bicgstab_15(watch: _Watch) -> None:
    for x in bicgstab_l(watch.multiply, watch.problem.b, 15):
        watch(x)


def _pyamg(watch: _Watch) -> None:
    try:
        import pyamg
    except ImportError as error:
        raise InputError("PyAMG is not installed; run pip install pyamg") from error
    A = scipy.sparse.csr_array(watch.problem.A)
    hermitian = abs(A - A.conj().T).max() <= 1e-12 * abs(A).max()
    state = np.random.get_state()  # PyAMG's set-up draws from the global generator
    try:
        np.random.seed(0)
        levels = pyamg.smoothed_aggregation_solver(A) if A.dtype.kind == "c" else pyamg.ruge_stuben_solver(A)
    finally:
        np.random.set_state(state)
    solver = scipy.sparse.linalg.cg if hermitian else scipy.sparse.linalg.bicgstab
    with suppress(ValueError):  # its coarse solver raises once the iteration has overflowed
        _scipy(partial(solver, M=levels.aspreconditioner()), watch)


def _preconditioned(watch: _Watch, apply: Callable[[Any], Any]) -> None:
    M = scipy.sparse.linalg.LinearOperator(watch.A.shape, apply, dtype=watch.A.dtype)
    # From zero, a point source is the shadow residual, and one good step can make BiCGSTAB break down.
    b, diagonal = watch.problem.b, watch.problem.A.diagonal()
    start = 1e-9 * np.abs(b).max() / np.abs(diagonal).max() * np.random.default_rng(0).standard_normal(len(b))
    _scipy(partial(scipy.sparse.linalg.bicgstab, M=M, x0=start), watch)


def _ilu(watch: _Watch) -> None:
    """Run ILU with a symmetric ordering and no pivoting, which here beats SciPy's defaults by far."""
    try:
        factors = scipy.sparse.linalg.spilu(watch.problem.A.tocsc(), **_ILU)
    except RuntimeError:  # a zero pivot
        return
    _preconditioned(watch, factors.solve)


def _ic0(watch: _Watch) -> None:
    A = watch.problem.A
    require(abs(A - A.conj().T).max() <= 1e-6 * abs(A).max() and A.diagonal().all(), "IC(0) needs a definite A")
    L = scipy.sparse.tril(A, format="csr")
    L.sort_indices()
    factor = L.indptr.astype(np.int64), L.indices.astype(np.int64), L.data
    if not factor_without_fill(*factor):
        return

    def solve(r: Any) -> Any:
        substitute_forward(*factor, x := r.astype(A.dtype))
        substitute_backward(*factor, x)
        return x

    _scipy(partial(scipy.sparse.linalg.cg, M=scipy.sparse.linalg.LinearOperator(A.shape, solve, dtype=A.dtype)), watch)


def _born_series(watch: _Watch) -> None:
    for x in born_series(watch.problem):
        watch(x)


def _superlu(problem: Problem, limits: Limits) -> Run:
    x = scipy.sparse.linalg.splu(problem.A.tocsc()).solve(problem.b)
    return Run(x, [1.0, problem.residual(x)], None, "inaccurate")


_BASELINES: dict[str, Callable[[], Method]] = {
    "jacobi": lambda: model_method(Model(_ONE_SWEEP, {"name": "none"}), "none"),
    "multigrid_jacobi": _multigrid,
    "multigrid_line": lambda: _multigrid(_LineJacobi()),
    "cg": lambda: _watched(partial(_scipy, scipy.sparse.linalg.cg)),
    "gmres": lambda: _watched(_gmres),
    "bicgstab": lambda: _watched(partial(_scipy, scipy.sparse.linalg.bicgstab)),
    "bicgstab_l": lambda: _watched(_bicgstab_15),
    "pyamg": lambda: _watched(_pyamg, counts_products=False),
    "ic0": lambda: _watched(_ic0),
    "ilu": lambda: _watched(_ilu),
    "shifted_laplacian": lambda: _watched(lambda watch: _preconditioned(watch, shifted_laplacian(watch.problem))),
    "born_series": lambda: _watched(_born_series, counts_products=False),
    "superlu": lambda: _superlu,
}


def baseline(name: str, meta_mgnet: str | None = None) -> Method:
    if name == "meta_mgnet":
        remedy = "train one with corrector=multigrid smoother=krylov and give it as evaluation.meta_mgnet=PATH"
        require(meta_mgnet, f"the meta_mgnet baseline needs a checkpoint: {remedy}")
        model = load_model(str(meta_mgnet))[0]
        require(isinstance(model.corrector, Multigrid), f"{meta_mgnet} is not a multigrid model: {remedy}")
        return model_method(model, "none")
    require(name in _BASELINES, f"unknown baseline {name!r}; choose from meta_mgnet, {', '.join(_BASELINES)}")
    return _BASELINES[name]()
