"""The pickled form of a `Solver`: its entries and its choice, by name and not by module path.

Version 1 is a dict. Version 2 may also hold coordinates, and settings for the method. Pickles from before version 1
are a tuple of this package's objects, under their paths of that time.
A module that has moved since then has left a stub behind.
"""

from dataclasses import replace
from typing import Any

from fns.errors import require
from fns.models.files import model_contents, model_from
from fns.operators.operator import Operator
from fns.operators.sparse import SparseOperator
from fns.solver.selection.choice import Choice
from fns.structure.hints import Hints
from fns.version import __version__

PICKLE_VERSION = 2
State = tuple[Any, Any, Choice, int]


def stored(A: Any, grid: Any, choice: Choice, history: int) -> dict[str, Any]:
    """A is an operator, or a user's tensor or `Stencil`. Objects that settings cannot describe are kept as they are."""
    if isinstance(A, Operator):
        entries = {"stencil": (A.offsets, A.coefficients, A.grid, A.periodic), "field": A.field}
    else:
        entries = {"matrix": A.matrix} if isinstance(A, SparseOperator) else {"given": A}
    model = model_contents(choice.model) if choice.model is not None and choice.model.is_built_in else choice.model
    asked = {"name": choice.name, "model": model, "fallback": choice.fallback, "method": choice.method}
    state = {**entries, "grid": grid, "choice": asked, "hints": dict(vars(choice.hints)), "history": history}
    return {"format_version": PICKLE_VERSION, "written_by": __version__, **state}


def restored(state: dict[str, Any] | tuple[Any, ...]) -> State:
    if isinstance(state, tuple):
        A, grid, old = state
        return A, grid, Choice(old.name, old.model and old.model.for_solving(), old.fallback), 0
    version = state["format_version"]
    newer = f"this Solver was pickled in format {version}, and this release reads up to {PICKLE_VERSION}; upgrade fns"
    require(version <= PICKLE_VERSION, newer)
    if "stencil" in state:
        A = replace(Operator(*state["stencil"]), field=state.get("field"))
    else:
        A = SparseOperator(state["matrix"]) if "matrix" in state else state["given"]
    asked = state["choice"]
    model = model_from(asked["model"]) if isinstance(asked["model"], dict) else asked["model"]
    choice = Choice(**{**asked, "model": model}, hints=Hints(**state.get("hints", {})))
    return A, state["grid"], choice, state.get("history", 0)
