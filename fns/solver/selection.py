"""Which model to run on an operator, and which safer ones to move to if it stalls."""

import functools
from dataclasses import dataclass
from typing import Any

import torch

from fns.correctors.coarse.halving import can_coarsen
from fns.correctors.separable.mean_symbol import Diagonalisation
from fns.operators.properties import Properties
from fns.solver.model import Model
from fns.solver.model_files import shipped_model
from fns.solver.monitor import Patience

LAST_RESORT = Patience(400, 0.99)
ELLIPTIC, _OSCILLATORY, _EXACT = Patience(20, 0.5), Patience(60, 0.3), Patience(1, 0.03)
_SMOOTHERS: dict[str, dict[str, Any]] = {
    "none": {"name": "none"},
    "jacobi": {"name": "jacobi", "sweeps": 2, "omega": 0.85, "safe": True},
    "gauss_seidel": {"name": "gauss_seidel", "sweeps": 2},
}
# Below this range of the diagonal, the mean stencil is close enough that learning cannot repay its set-up.
_MILD_CONTRAST = 4.0
_JUMP = 200.0


@dataclass(frozen=True)
class Method:
    """A model, the precision it runs in, and the acceleration that suits it."""

    label: str
    model: Model
    accelerate: str
    patience: Patience
    precision: torch.dtype = torch.float64


@functools.cache
def _unlearned(smoother: str, corrector: str = "analytic") -> Model:
    return Model(_SMOOTHERS[smoother], {"name": corrector}, post_smooth=True)


def _krylov(facts: Properties, model: Model) -> str:
    return "cg" if model.symmetric and facts.hermitian and facts.elliptic else "fgmres"


def given_methods(facts: Properties, model: Model, label: str) -> list[Method]:
    """A model that the user chose runs alone: nothing else may take the credit for it."""
    precision = torch.float64 if facts.uniform else _precision(facts)
    return [Method(label, model, _krylov(facts, model), LAST_RESORT, precision)]


def _precision(facts: Properties) -> torch.dtype:
    # A conducting island's energy is what its large entries leave over when they cancel.
    return torch.float64 if facts.largest_jump > _JUMP or facts.contrast > 1e12 else torch.float32


def analytic_methods(facts: Properties) -> list[Method]:
    methods = []
    plain = _unlearned("none")
    if facts.uniform and Diagonalisation(facts.A).fits:
        # If the sides fit only roughly, the second plain iteration shows it and the next method takes over.
        methods.append(Method("analytic", plain, "none", _EXACT))
    if facts.elliptic:
        smoothed = _unlearned("jacobi" if facts.hermitian else "gauss_seidel")
        methods.append(Method("analytic", smoothed, _krylov(facts, smoothed), ELLIPTIC, _precision(facts)))
        if facts.hermitian:
            methods.append(Method("analytic", smoothed, "fgmres", LAST_RESORT))
            return methods
    else:
        if facts.nonzero_diagonal and not facts.uniform:
            methods.append(Method("analytic", _unlearned("jacobi"), "fgmres", LAST_RESORT))
        methods.append(Method("analytic", plain, "fgmres", LAST_RESORT))
    if facts.nonzero_diagonal:
        methods.append(Method("smoother alone", _unlearned("gauss_seidel", "none"), "fgmres", LAST_RESORT))
    return methods


def _shipped_name(facts: Properties, transform_fits: bool) -> str | None:
    A = facts.A
    if A.points < 64:
        return None
    if facts.oscillatory:
        return f"helmholtz_{max(A.dim, 2)}d" if facts.absorbing_sides and not facts.uniform else None
    if not (can_coarsen(A) and facts.elliptic) or transform_fits:
        return None
    if not facts.hermitian:
        return "convection"
    if facts.largest_jump > _JUMP:
        return "jumps"
    if A.dim == 2 and len(A.offsets) > 5 and facts.shape_spread > 0.15:
        return "anisotropy"
    return f"diffusion_{max(A.dim, 2)}d"


def automatic_methods(facts: Properties) -> list[Method]:
    unlearned = analytic_methods(facts)
    name = _shipped_name(facts, transform_fits=unlearned[0].patience is _EXACT)
    if name is None:
        return unlearned
    model, label = shipped_model(name), f"learned ({name})"
    if facts.oscillatory:
        learned = [Method(label, model, "fgmres", _OSCILLATORY, _precision(facts))]
    else:
        first = Method(label, model, _krylov(facts, model), ELLIPTIC, _precision(facts))
        learned = [first, Method(label, model, "fgmres", Patience(60, 0.5))]
    if facts.hermitian and not facts.uniform and facts.is_mild(_MILD_CONTRAST):
        return [unlearned[0], *learned, *unlearned[1:]]
    return [*learned, *unlearned]
