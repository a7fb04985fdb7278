"""Many right-hand sides at once, where the method can share its passes among them.

A column counts only if its true residual passes the tests that it would have met alone. The others are solved alone.
"""

import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from fns.kernels.simd import LANES
from fns.kernels.vectors import norm
from fns.preconditioners.inverse import Inverse
from fns.runtime import pages
from fns.runtime.compiling import Array, host
from fns.solver.krylov.target import Target
from fns.solver.options import Options
from fns.solver.result import Result
from fns.solver.running.acceptance import accepted
from fns.solver.running.attempts import describe
from fns.solver.selection.many_solves import best_for_block
from fns.solver.selection.ranking import Candidate
from fns.solver.system import System

_BLOCK_ENTRIES = 2**24  # of one block of right-hand sides for the direct solver
_PATIENCE = 3  # a block leaves off at this many times the iterations that were expected
_WIDEST_RANGE = 1e100  # a column whose norm is further from one must be scaled, so it is solved alone


def _lengths(rows: Array) -> Array:
    return np.sqrt(np.einsum("ij,ij->i", rows.view(float), rows.view(float)))


def _residual(system: System, x: Tensor, b: Tensor, options: Options) -> float:
    """Return ‖r‖/‖b‖ for one column, or infinity if it is not accepted."""
    if not 1 / _WIDEST_RANGE < (size := norm(b)) < _WIDEST_RANGE:
        return math.inf
    target = Target(system.A, b, system.weights, max(options.rtol, options.atol / size))
    reached = accepted(system, target, x if system.scale == 1 else x / system.scale)
    return math.inf if reached is None else reached.plain


def _by_factors(system: System, factors: Inverse, b: Array, x: Array) -> Iterator[tuple[slice, list[float]]]:
    factors, step = factors.adjoint() if system.transposed else factors, max(_BLOCK_ENTRIES // b.shape[1], LANES)
    for first in range(0, len(b), step):
        rows = slice(first, first + step)
        np.multiply(factors.apply(b[rows]), system.scale, out=x[rows])
        yield rows, []


def _by_cycles(
    system: System, candidate: Candidate, inverse: Inverse, b: Array, x: Array, options: Options
) -> Iterator[tuple[slice, list[float]]]:
    assert inverse.own_cg is not None
    weights = np.ones(b.shape[1]) if system.weights is None else host(system.weights).ravel().astype(float)
    most = min(options.maxiter, math.ceil(_PATIENCE * candidate.iterations * math.log(options.rtol, 1e-6)))
    limits, history = np.zeros((2, LANES)), list[float]()

    def goes_on(plain: Array, weighted: Array) -> bool:
        history.append(float(plain.max()))
        return len(history) < most and bool((np.array([plain, weighted]) > 0.99 * limits).any())

    for first in range(0, len(b), LANES):
        block = b[first : first + LANES]
        sizes, r = _lengths(block) + 1e-300, pages.zeros((b.shape[1], LANES))
        np.divide(block.T, sizes, out=r[:, : len(block)])
        limits[0], limits[1, : len(block)] = options.rtol, options.rtol * _lengths(block * weights) / sizes
        history.clear()
        found, gains = inverse.own_cg(r, 1.0, weights, goes_on), sizes * system.rows.factor * system.scale
        np.multiply(found.T[: len(block)], gains[:, None], out=x[first : first + LANES])
        yield slice(first, first + LANES), history[:-1]


def solve_together(system: System, b: Tensor, x: Tensor, options: Options) -> dict[int, Result]:
    """Fill rows of x, and return the results of those that have converged."""
    is_plain = options.callback is None and options.accelerate == "auto" and options.deadline == math.inf
    if not (is_plain and options.maxiter and b.is_cpu and b.dtype == system.A.dtype):
        return {}
    if system.null_space is not None:
        return {}
    rows = system.rows
    may_iterate = rows.fixed is None and rows.scale is None and options.rtol > 0 and system.fields is None
    candidate = best_for_block(system.plan, len(b), may_iterate)
    if candidate is None or (inverse := system.plan.inverse(candidate)) is None or inverse.is_approximate:
        return {}
    # `force`, because forward-mode derivatives pass zeros that have no memory.
    sides, solutions = (np.ascontiguousarray(tensor.numpy(force=True)).reshape(len(b), -1) for tensor in (b, x))
    if is_direct := inverse.is_of_whole:
        blocks = _by_factors(system, inverse, sides, solutions)
    else:
        blocks = _by_cycles(system, candidate, inverse, sides, solutions, options)
    results: dict[int, Result] = {}
    method = f"{describe(candidate, inverse, 'none' if is_direct else 'cg')} for a block of columns"
    for block, history in blocks:
        xs, bs = (torch.from_numpy(vectors[block]).view(-1, 1, *system.A.grid) for vectors in (solutions, sides))
        residuals = np.array([_residual(system, xs[k], bs[k], options) for k in range(len(bs))])
        worst, iterations = float(residuals.max(where=residuals < np.inf, initial=0)), len(history) + 1
        reason = f"converged: the relative residual is {worst:.1e} after {iterations} iteration(s)"
        result = Result(None, True, iterations, [1.0, *history, worst], reason, method, is_direct)
        results |= dict.fromkeys((block.start + np.flatnonzero(residuals < np.inf)).tolist(), result)
        if np.isinf(residuals).all():
            break
    return results
