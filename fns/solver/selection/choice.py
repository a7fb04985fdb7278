"""What the user asked for, and the methods that this allows."""

import copy
import os
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from fns import registry
from fns.errors import InputError, require
from fns.models.files import find_model, load_model
from fns.models.methods.learned import GivenModel, forms_of
from fns.models.model import Model
from fns.preconditioners.base import Preconditioner
from fns.preconditioners.direct.fallback import SparseLUMethod
from fns.preconditioners.method import Method, Tier
from fns.preconditioners.users import UsersMethod
from fns.solver.selection.table import TABLE, Row
from fns.structure.hints import Hints

# What each value of `model` may use.
TIERS = {
    "analytic": {Tier.ANALYTIC},
    "unlearned": {Tier.ANALYTIC, Tier.UNLEARNED, Tier.DIRECT},
    "auto": set(Tier),
}
_USUAL_ITERATIONS = 20  # for a method that has no row in the table


def methods() -> list[str]:
    """Return the names that `method=` takes, those of registered subclasses of `Preconditioner` included.

    Example:
        >>> import fns
        >>> "aggregation_amg" in fns.methods()
        True
    """
    return sorted(registry.classes_of(Preconditioner))


def _model_and_label(model: Any) -> tuple[Model, str]:
    if isinstance(model, Model):
        return model.for_solving(), model.corrector.name
    if isinstance(trained := getattr(model, "model", None), Model):  # an FNSModule, which may train on
        return copy.deepcopy(trained).eval(), trained.corrector.name
    wanted = 'model must be "auto", "unlearned", "analytic", the name of a shipped model, a checkpoint or an FNSModule'
    if not isinstance(model, str | os.PathLike):
        raise TypeError(f"{wanted}, got {model!r}")
    path = os.fspath(model)
    file = path if os.path.isfile(os.path.expanduser(path)) else find_model(path)
    require(os.path.isfile(os.path.expanduser(file)), f"{wanted}; there is no file {path}")
    loaded, is_shipped = load_model(file)[0], not os.path.exists(os.path.expanduser(path))
    return loaded, f"learned ({path})" if is_shipped else f"{loaded.corrector.name} from {path}"


def _built(asked: Any) -> Preconditioner:
    """Build the method of `method=`, which is a name, settings with a name, or an object."""
    if isinstance(asked, Preconditioner):
        return asked
    settings = dict(asked) if isinstance(asked, Mapping) else {"name": asked}
    if (name := settings.pop("name", None)) not in methods():
        raise InputError(f"unknown method {name!r}; give a name, or settings with a name, from {', '.join(methods())}")
    kind = registry.classes_of(Preconditioner)[name]
    if issubclass(kind, Method) and (unknown := [key for key in settings if key not in kind.parameters()]):
        known = ", ".join(kind.parameters()) or "none"
        raise InputError(f"the method {name!r} has no parameter {unknown[0]!r}; it has {known}")
    return registry.build(Preconditioner, {"name": name, **settings})


def _adapted(method: Preconditioner) -> Method:
    if isinstance(method, Method):
        return method
    if method.model is None:
        return UsersMethod(method)
    kind = type(method)
    if "_loaded" not in vars(kind) or vars(kind)["_loaded"][0] is not method.model:
        kind._loaded = method.model, _model_and_label(method.model)[0]  # type: ignore[attr-defined]
    return GivenModel(vars(kind)["_loaded"][1], method.name, UsersMethod(method))


def _users_methods() -> list[Preconditioner]:
    return [kind() for kind in registry.classes_of(Preconditioner).values() if not issubclass(kind, Method)]


def _unconditional(chosen: list[Method]) -> list[Row]:
    return [Row(method, _USUAL_ITERATIONS, "any") for method in chosen]


@dataclass(frozen=True)
class Choice:
    """A key of `TIERS`; or one model or method, which runs alone so that nothing else takes the credit.

    `excluded` names the methods that this system is a block of. `columns` is how many right-hand sides are coming.
    """

    name: str
    model: Model | None = None
    fallback: bool = False
    method: str | dict[str, Any] | Preconditioner | None = None
    excluded: frozenset[str] = frozenset()
    hints: Hints = field(default_factory=Hints)
    columns: int = 1

    @staticmethod
    def of(model: Any, fallback: Any, method: Any = None) -> "Choice":
        require(fallback in (True, False), f"fallback must be True or False, got {fallback!r}")
        if method is not None:
            require(isinstance(model, str) and model == "auto", "give either method or model, and not both")
            _built(method)
            return Choice("auto", method=dict(method) if isinstance(method, Mapping) else method)
        if isinstance(model, str) and model in TIERS:
            return Choice(model, None, fallback and Tier.DIRECT in TIERS[model])
        loaded, label = _model_and_label(model)
        return Choice(label, loaded)

    @property
    def runs_alone(self) -> bool:
        return self.model is not None or self.method is not None

    @property
    def is_automatic(self) -> bool:
        """Whether all kinds of method without weights compete."""
        return not self.runs_alone and Tier.UNLEARNED in TIERS[self.name]

    @property
    def needs_grid(self) -> bool:
        return Tier.UNLEARNED not in TIERS[self.name] if self.model is None else self.model.needs_grid

    @property
    def thread_safe(self) -> bool:
        """Whether all users' code may be called from several threads. Any registered method may get a block."""
        given = [*_users_methods(), *([] if self.method is None else [_built(self.method)])]
        models_agree = self.model is None or self.model.is_built_in
        return models_agree and all(isinstance(method, Method) or method.thread_safe for method in given)

    def for_block(self, asker: str, method: Any) -> "Choice":
        choice = Choice.of("auto", False, method) if method else Choice(self.name if self.is_automatic else "auto")
        return replace(choice, excluded=self.excluded | {asker})

    def why_not(self, name: str, tier: Tier = Tier.USERS) -> str | None:
        """Say why a registered method is not asked."""
        if self.runs_alone:
            return "another method or model was asked for"
        if tier not in TIERS[self.name]:
            return f'model="{self.name}" leaves it out'
        if tier is Tier.DIRECT and not self.fallback:
            return "fallback is off"
        return "this system is one of its blocks" if name in self.excluded else None

    def rows(self) -> list[Row]:
        """Return the rows of the table that may run, or those of what runs alone."""
        if self.model is not None:
            return _unconditional(forms_of(self.model, self.name))
        if self.method is not None:
            return _unconditional([_adapted(_built(self.method))])
        has_weights = Tier.LEARNED in TIERS[self.name]
        rows = (row if has_weights or row.control is None else replace(row, method=row.control) for row in TABLE)
        return [row for row in rows if not self.why_not(row.method.name, row.method.tier)]

    def others(self) -> list[Row]:
        """Return the methods that compete with the table by their time."""
        if self.runs_alone:
            return []
        users = map(_adapted, _users_methods()) if Tier.USERS in TIERS[self.name] else ()
        return _unconditional(
            [method for method in (SparseLUMethod(), *users) if not self.why_not(method.name, method.tier)]
        )
