"""Many right-hand sides at once, where the method can share its passes among them.

A column counts only if its true residual passes the tests that it would have met alone. The others are solved alone.
"""

import math
from collections.abc import Iterator

import numpy as np
from torch import Tensor

from fns.kernels import pages
from fns.kernels.compiling import Array, host
from fns.kernels.simd import LANES
from fns.kernels.sparse import product
from fns.kernels.threads import for_each
from fns.preconditioners.direct.sparse_lu import SparseLU
from fns.preconditioners.inverse import Inverse
from fns.solver.options import Options
from fns.solver.planning.plan import FEWEST_TOGETHER, Entry
from fns.solver.planning.system import System
from fns.solver.result import Result
from fns.solver.running.attempts import describe
from fns.solver.running.hand_over import CONSISTENT, SOUND

# The entries of one block for the direct solver, and of one that is checked while it is in the cache.
_BLOCK_ENTRIES, _IN_CACHE = 2**24, 2**16
# A block leaves off at this many times the iterations that were expected.
_PATIENCE = 3
_SMALLEST_NORM, _LARGEST_NORM = 1e-100, 1e100


def _lengths(rows: Array) -> Array:
    return np.sqrt(np.einsum("ij,ij->i", rows.view(float), rows.view(float)))


def _residuals(system: System, x: Array, b: Array, options: Options) -> Array:
    """‖r‖/‖b‖ for each row of x and b, or infinity if it fails any test."""
    A, weights = system.A.sparse, None if system.weights is None else host(system.weights).ravel()
    is_strict = not options.rtol or system.fields is not None

    def check(rows: slice) -> Array:
        own_x, own_b = x[rows] / system.scale if system.scale != 1 else x[rows], b[rows]
        r = product(A.parts, own_x[0], own_b[0])[None] if len(own_b) == 1 else own_b - (A.matrix @ own_x.T).T
        r, sizes = np.ascontiguousarray(r), _lengths(own_b)
        plain, limit = (
            _lengths(r) / sizes,
            np.maximum(options.rtol or CONSISTENT * (not options.atol), options.atol / sizes),
        )
        holds = (plain <= limit) & (sizes > _SMALLEST_NORM) & (sizes < _LARGEST_NORM)
        if weights is not None:
            holds &= _lengths(r * weights) <= limit * _lengths(own_b * weights)
        if is_strict:
            holds &= (np.abs(r) <= SOUND * ((magnitudes @ np.abs(own_x).T).T + np.abs(own_b))).all(1)
        return np.where(holds, plain, np.inf)

    magnitudes, step = A.magnitudes().matrix if is_strict else A.matrix, max(_IN_CACHE // A.points, 1)
    return np.concatenate(for_each(check, [slice(first, first + step) for first in range(0, len(b), step)], b.size))


def _by_factors(system: System, factors: SparseLU, b: Array, x: Array) -> Iterator[tuple[slice, list[float]]]:
    factors, step = factors.adjoint() if system.transposed else factors, max(_BLOCK_ENTRIES // b.shape[1], LANES)
    for first in range(0, len(b), step):
        rows = slice(first, first + step)
        np.multiply(factors.apply(b[rows]), system.scale, out=x[rows])
        yield rows, []


def _by_cycles(
    system: System, entry: Entry, inverse: Inverse, b: Array, x: Array, options: Options
) -> Iterator[tuple[slice, list[float]]]:
    assert inverse.own_cg is not None
    weights = np.ones(b.shape[1]) if system.weights is None else host(system.weights).ravel().astype(float)
    most = min(options.maxiter, math.ceil(_PATIENCE * entry.estimate.cost.iterations * math.log(options.rtol, 1e-6)))
    limits, history = np.zeros((2, LANES)), list[float]()

    def goes_on(plain: Array, weighted: Array) -> bool:
        history.append(float(plain.max()))
        return len(history) < most and bool((np.array([plain, weighted]) > 0.99 * limits).any())

    for first in range(0, len(b), LANES):
        own = b[first : first + LANES]
        sizes, r = _lengths(own) + 1e-300, pages.zeros((b.shape[1], LANES))
        np.divide(own.T, sizes, out=r[:, : len(own)])
        limits[0], limits[1, : len(own)] = options.rtol, options.rtol * _lengths(own * weights) / sizes
        history.clear()
        found, gains = inverse.own_cg(r, 1.0, weights, goes_on), sizes * system.rows.factor * system.scale
        np.multiply(found.T[: len(own)], gains[:, None], out=x[first : first + LANES])
        yield slice(first, first + LANES), history[:-1]


def solve_together(system: System, b: Tensor, x: Tensor, options: Options) -> dict[int, Result]:
    """It fills rows of x, and returns the results of those that have converged."""
    is_plain = options.callback is None and options.accelerate == "auto" and options.deadline == math.inf
    if len(b) < FEWEST_TOGETHER or not (is_plain and options.maxiter and b.is_cpu and b.dtype == system.A.dtype):
        return {}
    if system.null_space is not None:
        return {}
    rows = system.rows
    may_iterate = rows.fixed is None and rows.scale is None and options.rtol > 0 and system.fields is None
    entry = system.plan.best_for(len(b), may_iterate)
    if entry is None or (inverse := system.plan.inverse(entry)) is None:
        return {}
    # `force`, because forward-mode derivatives pass zeros that have no memory.
    sides, solutions = (np.ascontiguousarray(own.numpy(force=True)).reshape(len(b), -1) for own in (b, x))
    if is_direct := isinstance(inverse, SparseLU):
        blocks = _by_factors(system, inverse, sides, solutions)
    else:
        blocks = _by_cycles(system, entry, inverse, sides, solutions, options)
    results: dict[int, Result] = {}
    method = f"{describe(entry, inverse, 'none' if is_direct else 'cg')} for a block of columns"
    for own, history in blocks:
        residuals = _residuals(system, solutions[own], sides[own], options)
        worst, iterations = float(residuals.max(where=residuals < np.inf, initial=0)), len(history) + 1
        reason = f"converged: the relative residual is {worst:.1e} after {iterations} iteration(s)"
        result = Result(None, True, iterations, [1.0, *history, worst], reason, method, is_direct)
        results |= dict.fromkeys((own.start + np.flatnonzero(residuals < np.inf)).tolist(), result)
        if np.isinf(residuals).all():
            break
    return results
