"""The table of methods. Each states what it needs and estimates its cost; the plan runs the cheapest.

Costs are nanoseconds, from measurements on two cores. Only their ratios matter.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from fns.correctors.banded import ReorderedBand
from fns.correctors.coarse.aggregation import Aggregates, upwinded
from fns.correctors.coarse.cycle import AlgebraicCycle
from fns.correctors.coarse.halving import can_coarsen
from fns.correctors.coarse.interpolation import InterpolatedPoints, nearest_neighbours
from fns.correctors.coarse.merged_cells import MergedCells, is_five_point
from fns.correctors.coarse.merged_flow import MergedFlow
from fns.correctors.cycle_weights import CycleWeights
from fns.correctors.separable.inverse import SeparableInverse, is_tridiagonal
from fns.correctors.separable.mean_symbol import Diagonalisation
from fns.correctors.triangular import Substitution
from fns.formats.limits import memory_limit
from fns.kernels.substitution import dependency_order
from fns.operators.operator import Operator
from fns.reading.facts import Facts
from fns.reading.points import Points
from fns.solver import direct, wave_methods
from fns.solver.case import Case
from fns.solver.constraints import Bordered
from fns.solver.method import Inverse, Method, model_method
from fns.solver.model import Model
from fns.solver.model_files import shipped_model
from fns.solver.monitor import Cost

_SMOOTHERS: dict[str, dict[str, Any]] = {
    "none": {"name": "none"},
    "jacobi": {"name": "jacobi", "sweeps": 2, "omega": 0.85, "safe": True},
    "chebyshev": {"name": "chebyshev", "degree": 6, "alpha": 60.0, "safe": True},
    "gauss_seidel": {"name": "gauss_seidel", "sweeps": 2},
}
_NARROW, _TINY, _WORTH_A_NETWORK = 16, 256, 200_000


@functools.cache
def _model(smoother: str, corrector: str = "analytic", **settings: Any) -> Model:
    return Model(_SMOOTHERS[smoother], {"name": corrector, **settings}, post_smooth=True).eval()


def _banded(case: Case) -> Method | None:
    """Needs a narrow band, as in 1D, or so few unknowns that they are their own coarse space."""
    facts, A = case.facts, case.facts.A
    if facts.stencil is not None:
        narrow = facts.front * (1 + any(facts.stencil.periodic)) <= _NARROW
        tiny = A.points <= _TINY and facts.elliptic and not A.uniform
    else:
        narrow, tiny = facts.constraints is None and facts.front <= _NARROW // 2, A.points <= _TINY
    if not (case.on_host and (narrow or tiny)):
        return None
    null_pivot = 2e-15 if facts.floating is None else 1e-9
    cost = Cost(10 * A.entries, 30 * A.points, 1)
    return Method("analytic", cost, lambda _: ReorderedBand(A.sparse.matrix, None, null_pivot), "fgmres", exact=True)


def _triangular(case: Case) -> Method | None:
    """Needs an order in which no row refers to a later unknown."""
    facts, A = case.facts, case.facts.A
    if not case.on_host or not facts.nonzero_diagonal or not facts.one_way:
        return None
    if not len(order := dependency_order(A.sparse.parts)):
        return None
    cost = Cost(0, 2 * A.entries, 1)
    return Method("analytic", cost, lambda _: Substitution(A.sparse.matrix, order), "fgmres", exact=True)


def _separable(case: Case) -> Method | None:
    """Needs a grid on whose axes the modes can be computed. Exact if the operator is separable."""
    facts, A, fit = case.facts, case.facts.stencil, case.fit
    if A is None or fit is None:
        return None
    simple = facts.elliptic and facts.real and is_tridiagonal(A, fit)
    modes, transforms = np.sum([axis.cost for axis in fit.axes.values()], 0)
    local = fit.share < 0.01 and facts.isolated_points <= 4
    iterations = 1 if fit.exact and local else 5 if local else 8 + 400 * math.sqrt(fit.misfit + 1e-3 * facts.elliptic)
    if facts.elliptic and not local:
        iterations += min(facts.isolated_points, 100) + 100 * (facts.points is not None)
    if case.patch is not None:
        iterations += 1.5 * math.prod(high + 1 - low for low, high in case.patch.box) ** 0.5
    cost = case.cost(0 if simple else 60, transforms + (3 if simple else 40), iterations, modes)
    build = functools.partial(SeparableInverse, A, fit, facts.elliptic, windowed=facts.elliptic and not local)
    return Method("analytic", cost, lambda _: build(), case.krylov, exact=fit.exact and case.patch is None)


def _fitting_symbol(case: Case) -> Method | None:
    """Needs a uniform stencil that the sine, cosine or Fourier transform diagonalises, if need be with its sides."""
    A = case.facts.stencil
    if A is None or not A.uniform or not (transform := Diagonalisation(A)).fits:
        return None
    plain_sides = A.is_constant or not case.on_host or transform.uses_boundary_term
    exact = plain_sides or (case.fit is not None and case.fit.exact and all(a.side for a in case.fit.axes.values()))
    cost = case.cost(70 if transform.uses_boundary_term else 5, 12 * A.dim, 1 if plain_sides else 2 if exact else 30)
    return model_method("analytic", _model("none"), case.facts, cost, exact)


def _mean_symbol(case: Case) -> Method | None:
    """Needs a grid. It is good while the stencil stays near its mean."""
    facts = case.facts
    if facts.stencil is None:
        return None
    spread = 6 + 3 * math.log(max(facts.contrast, 1)) ** 2 + 150 * facts.shape_spread + min(facts.isolated_points, 100)
    if facts.elliptic:
        smoother = "jacobi" if facts.symmetric else "gauss_seidel"
        iterations = spread + 40 * (facts.fourth_order and facts.relative_sums.real.max() < 1e-6)
        iterations += 200 * (facts.points is not None)
        # A fit that fails although the inner rows agree has sides that no transform matches.
        iterations += 30 * (facts.A.uniform and not facts.A.is_constant) + 20 * (facts.real and not facts.symmetric)
    else:
        smoother, iterations = "jacobi" if facts.nonzero_diagonal and not facts.A.uniform else "none", 200 + 10 * spread
    work = 15 + {"none": 0, "jacobi": 1.5, "gauss_seidel": 10}[smoother] * case.row_length
    return model_method("analytic", _model(smoother), facts, case.cost(40, work, iterations))


def _merging(cycle: type[MergedCells | MergedFlow], A: Operator, facts: Facts, cost: Cost, accelerate: str) -> Method:
    single = facts.contrast < 1e7

    def build(linear: bool) -> MergedCells | MergedFlow:
        return cycle(A, np.float32 if single and not linear else np.float64, facts.floating is not None, linear)

    return Method("coarse space", cost, build, accelerate, torch.float32 if single else torch.float64)


def _merged_cells(case: Case) -> Method | None:
    """Needs a symmetric five- or seven-point M-matrix."""
    facts, A = case.facts, case.facts.stencil
    if A is None or not (case.on_host and is_five_point(A) and facts.symmetric and facts.elliptic):
        return None
    return _merging(MergedCells, A, facts, case.cost(30, 7, 10), "cg")


def _with_weights(method: Method, label: str, model: Model) -> Method:
    def build(linear: bool) -> Inverse:
        cycle = method.build(linear)
        assert isinstance(cycle, MergedCells) and isinstance(model.corrector, CycleWeights)
        model.corrector.tune(cycle)
        return cycle

    return replace(method, label=label, build=build, model=model)


def _learned_cells(case: Case) -> Method | None:
    """The merged cells, with learned weights where the grid is large enough to pay for the network."""
    if (method := _merged_cells(case)) is None or case.facts.A.points < _WORTH_A_NETWORK:
        return method
    name = f"cells_{len(case.facts.A.grid)}d"
    return _with_weights(method, f"learned ({name})", shipped_model(name))


def _merged_flow(case: Case) -> Method | None:
    """Needs an unsymmetric five- or seven-point stencil without waves or large jumps."""
    facts, A = case.facts, case.facts.stencil
    if A is None or not (case.on_host and is_five_point(A) and min(A.grid) > 8) or facts.symmetric:
        return None
    if facts.oscillatory or not facts.positive_diagonal or facts.dominance < 0.05 or facts.largest_jump > 200:
        return None
    cost = case.cost(40, 15, 15 + 100 * facts.positive_share + 60 * (facts.positive_share > 0.02))
    return _merging(MergedFlow, A, facts, cost, "fgmres")


def _halved_grids(case: Case) -> Method | None:
    """Needs a symmetric stencil of radius one. Its long polynomial serves an anisotropy across the axes."""
    facts, A = case.facts, case.facts.stencil
    if A is None or not (can_coarsen(A) and facts.symmetric and facts.elliptic and facts.positive_share > 0.02):
        return None
    if facts.points or facts.isolated_points or facts.largest_jump > 200:
        return None
    cost = case.cost(9 * case.row_length, 3 * case.row_length, 14)
    return model_method("coarse space", _model("chebyshev", "multigrid", by_operator=True), facts, cost)


def _aggregation(case: Case) -> Method | None:
    """Needs a positive diagonal and no waves. Positive entries elsewhere slow it down."""
    facts, A = case.facts, case.facts.A
    if not case.on_host or facts.oscillatory or not facts.positive_diagonal or facts.constraints is not None:
        return None
    convective = facts.real and not facts.symmetric and facts.positive_share > 0.02

    def build(linear: bool) -> AlgebraicCycle:
        matrix = upwinded(A.sparse.matrix) if convective else A.sparse.matrix
        return AlgebraicCycle(
            matrix, Aggregates(matrix, facts.symmetric), facts.symmetric, facts.floating is not None, linear
        )

    iterations = 15 + 100 * facts.positive_share + 60 * convective + 200 * bool(facts.fourth_order or facts.points)
    iterations += 10 * (not facts.symmetric)
    # On a grid, positive entries mean an anisotropy across the axes, which pairs of neighbours cannot follow.
    iterations += 100 * facts.positive_share * (facts.stencil is not None and facts.symmetric)
    iterations *= 1 if facts.dominance > 0.05 or facts.symmetric else 30
    cost = case.cost(40 * case.row_length, 7 * case.row_length, iterations)
    return Method("coarse space", cost, build, case.krylov)


def _interpolation(case: Case) -> Method | None:
    """Needs a definite operator with several unknowns per point, or one of fourth order."""
    facts, A = case.facts, case.facts.A
    if not (case.on_host and facts.elliptic and facts.constraints is None and (facts.points or facts.fourth_order)):
        return None

    def build(linear: bool) -> AlgebraicCycle:
        matrix, scalar = A.sparse.matrix, Points(np.arange(A.points), np.zeros(A.points, int))
        space = InterpolatedPoints(matrix, facts.points or scalar, None if facts.points else nearest_neighbours(matrix))
        return AlgebraicCycle(matrix, space, facts.symmetric, facts.floating is not None, linear)

    cost = case.cost(40 * case.row_length, 4 * case.row_length, 14 if facts.points else 30)
    return Method("coarse space", cost, build, case.krylov)


def _bordered(case: Case) -> Method | None:
    """Needs a few constraint rows."""
    if (rows := case.facts.constraints) is None:
        return None
    build = functools.partial(Bordered, case.facts.A.sparse.matrix, rows, case.precondition)
    return Method("bordered", case.cost(400, 40, 15), lambda _: build(), "fgmres", symmetric=False)


def _learned_windows(case: Case) -> Method | None:
    """Needs a real elliptic stencil of radius one without periodic sides."""
    facts, A = case.facts, case.facts.stencil
    if A is None or A.points < 64 or not (can_coarsen(A) and facts.elliptic):
        return None
    if not facts.symmetric:
        if facts.positive_share > 0.1:  # Gauss–Seidel diverges on central differences
            return None
        name, iteration, iterations = "convection", 25, 25.0
    elif facts.largest_jump > 200:
        name, iteration, iterations = "jumps", 14, 25
    elif A.dim == 2 and len(A.offsets) > 5 and facts.shape_spread > 0.15:
        name, iteration, iterations = "anisotropy", 9, 40
    else:
        name, iteration, iterations = f"diffusion_{max(A.dim, 2)}d", 8, 5 + 100 * facts.shape_spread
    # Its coarse grids join what a mask separates, and where merged cells are left, it does no better.
    iterations += 20 * (facts.isolated_points > 0 or (case.on_host and is_five_point(A) and facts.symmetric))
    cost = case.cost(28 * case.row_length, iteration * case.row_length, iterations)
    return model_method(f"learned ({name})", shipped_model(name), facts, cost)


def _smoother_alone(case: Case) -> Method | None:
    """Needs a diagonal without zeros."""
    facts, A = case.facts, case.facts.A
    if not facts.nonzero_diagonal:
        return None
    cost = case.cost(20, 5 * case.row_length, 3000)
    if facts.stencil is not None:
        return model_method("smoother alone", _model("gauss_seidel", "none"), facts, cost)
    return Method("smoother alone", cost, lambda _: AlgebraicCycle(A.sparse.matrix, None, False, False, True), "fgmres")


def why_no_hand_over(facts: Facts) -> str | None:
    A, room = facts.A, 2 * memory_limit()
    if limit := direct.beyond_superlu(A.points, A.entries, A.dtype.itemsize):
        return limit
    if (needed := direct.factor_bytes(facts)) > room:
        return f"SuperLU's factors would not fit in memory (about {needed / 2**30:.3g} GiB of {room / 2**30:.3g})"
    return None


def hand_over(case: Case) -> Method | None:
    """Needs room for the factors. Its cost is marked up, so that it stays the last resort and is not worth a trifle."""
    facts = case.facts
    if why_no_hand_over(facts):
        return None
    cost = Cost(1.8 * direct.nanoseconds(facts) + 1e8, 20 * facts.A.entries, 1)
    return Method(HANDED_OVER, cost, lambda _: case.whole_factors(), "fgmres", exact=True)


def forms_of(model: Model, label: str, case: Case) -> list[Method]:
    """A model that runs alone. The merged cells have a faster form, which is tried first."""
    is_cycle = isinstance(model.corrector, CycleWeights) and not model.smoother.smooths
    faster = [_with_weights(method, label, model)] if is_cycle and (method := _merged_cells(case)) else []
    return [*faster, model_method(label, model, case.facts, Cost(0, 1e18 * len(faster) + 1, 1))]


HANDED_OVER = "handed over to SuperLU"
Row = Callable[[Case], Method | None]
_ANALYTIC: tuple[Row, ...] = (
    _banded,
    _triangular,
    _separable,
    wave_methods.patched,
    _fitting_symbol,
    _mean_symbol,
    _smoother_alone,
)
_COARSE: tuple[Row, ...] = (_merged_flow, _halved_grids, _aggregation, _interpolation, _bordered, wave_methods.factored)
# The rows that each value of `model` may use.
TABLE: dict[str, tuple[Row, ...]] = {
    "analytic": _ANALYTIC,
    "unlearned": (*_ANALYTIC, _merged_cells, *_COARSE, wave_methods.plain_passes, hand_over),
    "auto": (*_ANALYTIC, _learned_cells, *_COARSE, wave_methods.learned_passes, _learned_windows, hand_over),
}


def rows_for(name: str, case: Case) -> tuple[Row, ...]:
    """Where fast transforms are exact, no iteration can compete, and asking would take a tenth of the solve."""
    fit = case.fit if case.facts.A.is_constant else None
    settled = fit is not None and fit.exact and all(axis.side for axis in fit.axes.values())
    return tuple(
        row
        for row in TABLE[name]
        if not settled or row in (_banded, _triangular, _separable, _fitting_symbol, hand_over)
    )
