"""The table's rows for complex waves with absorbing sides."""

import functools
import math

import numpy as np
import torch

from fns.correctors.separable.inverse import SeparableInverse
from fns.correctors.separable.patch import InTurn
from fns.correctors.waves.factored_band import LARGEST_SHARE, band_edge, factored_band
from fns.operators.operator import Operator
from fns.solver.case import Case
from fns.solver.method import Method, TensorInverse, model_method, model_precision
from fns.solver.model import Model
from fns.solver.model_files import shipped_model
from fns.solver.monitor import Cost


def patched(case: Case) -> Method | None:
    """Needs waves with absorbing sides, in a medium that is separable outside one box."""
    if (patch := case.patch) is None or (fit := case.fit) is None:
        return None
    modes, transforms = np.sum([axis.cost for axis in fit.axes.values()], 0)
    sign = -math.copysign(1, case.facts.relative_sums.imag.sum())

    def build(_: bool) -> InTurn:
        return InTurn(patch.A, patch.inverse(sign), SeparableInverse(patch.A, fit, definite=False))

    return Method("analytic", case.cost(60, transforms / 2 + 30, 4, modes + patch.nanoseconds), build, "fgmres")


def _operator(case: Case) -> Operator | None:
    facts = case.facts
    return facts.stencil if facts.oscillatory and facts.absorbing_sides and not facts.A.uniform else None


def _cost(case: Case, A: Operator, setup: float, iteration: float, iterations: float) -> Cost:
    """With the step for matched layers, if there are any."""
    # A box that stands out may hold a metal or a large jump in density, which only a patch takes in its stride.
    iterations *= 1 if case.patch is None else 3
    if (layers := case.layers) is None:
        return case.cost(setup, iteration, iterations)
    if A.dim == 3:
        return case.cost(setup + 60, iteration + 70, 2 * iterations)
    frame = A.points - math.prod(part.stop - part.start for part in layers.inner)
    return case.cost(setup, 1.3 * iteration + 5 + 75 * frame / A.points, 1.4 * iterations, 1700 * frame)


def _passes_cost(case: Case, A: Operator, factor: float) -> Cost:
    """A pass carries a wave only a short way, so slow bodies and sharp edges, which keep it in the grid, cost more."""
    facts = case.facts
    path = facts.wavenumber * max(A.grid)
    hardness = min(0.5 + path / 1500 + max(facts.trapping, 2.2) ** 1.5 * (0.04 + facts.roughness * path / 35), 30)
    passes = 38 * min(facts.wavenumber, 2.3) ** 2 * (path / 320) ** 0.5 + 6e5 / A.points
    return _cost(case, A, 55, 12 + factor * passes * hardness**0.65, max(5 * hardness**0.5, 2 * facts.trapping))


def learned_passes(case: Case) -> Method | None:
    if (A := _operator(case)) is None:
        return None
    name = f"helmholtz_{max(A.dim, 2)}d"
    return model_method(f"learned ({name})", shipped_model(name), case.facts, _passes_cost(case, A, 1.0))


@functools.cache
def _plain_model(dim: int) -> Model:
    own = (
        {"terms": 10, "passes": 7, "rounds": 2}
        if dim < 3
        else {"terms": 4, "passes": 6, "rounds": 3, "reduction": 0.35}
    )
    return Model({"name": "none"}, {"name": "spectral", "form": "standing_waves", "width": 0, **own})


def plain_passes(case: Case) -> Method | None:
    """The same passes without networks, which takes more terms or more passes."""
    if (A := _operator(case)) is None:
        return None
    return model_method("unlearned", _plain_model(A.dim), case.facts, _passes_cost(case, A, 2.0))


def factored(case: Case) -> Method | None:
    """Needs 2D, and enough points per wavelength for a much coarser grid."""
    if (A := _operator(case)) is None or A.dim != 2 or not case.on_host:
        return None
    facts, precision = case.facts, model_precision(case.facts)
    edge = band_edge(facts.roughness)
    if (share := (edge * facts.wavenumber / math.pi) ** 2) > LARGEST_SHARE:
        return None

    def build(linear: bool) -> TensorInverse:
        return TensorInverse(*factored_band(A.in_precision(torch.float64 if linear else precision), edge))

    setup = 45 + 33 * share * (share * A.points) ** (1 / 3)
    cost = _cost(case, A, setup, 11 + 85 * share, 5 + 20 * facts.roughness)
    return Method("analytic", cost, build, "fgmres", precision, symmetric=False)
