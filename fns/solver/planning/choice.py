"""What the user asked for, and the methods that this allows."""

import copy
import os
from dataclasses import dataclass, field, replace
from typing import Any

from fns import registry
from fns.errors import InputError, require
from fns.models.files import find_model, load_model
from fns.models.model import Model
from fns.preconditioners.base import Preconditioner, Tier
from fns.preconditioners.learned import GivenModel, forms_of
from fns.reading.hints import Hints

# What each value of `model` may use.
TIERS = {
    "analytic": {Tier.EXACT, Tier.ANALYTIC},
    "unlearned": {Tier.EXACT, Tier.ANALYTIC, Tier.UNLEARNED, Tier.LAST_RESORT},
    "auto": set(Tier),
}


def methods() -> list[str]:
    """The names that `method=` takes, those of registered subclasses of `Preconditioner` included.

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


def _ready(method: Preconditioner) -> Preconditioner:
    if method.model is None:
        return method
    kind = type(method)
    if "_loaded" not in vars(kind) or vars(kind)["_loaded"][0] is not method.model:
        kind._loaded = method.model, _model_and_label(method.model)[0]  # type: ignore[attr-defined]
    return GivenModel(vars(kind)["_loaded"][1], method.name, method)


@dataclass(frozen=True)
class Choice:
    """A key of `TIERS`; or one model or method, which runs alone so that nothing else takes the credit.

    `excluded` names the methods that this system is a block of. `columns` is how many right-hand sides are coming.
    """

    name: str
    model: Model | None = None
    fallback: bool = False
    method: str | Preconditioner | None = None
    excluded: frozenset[str] = frozenset()
    hints: Hints = field(default_factory=Hints)
    columns: int = 1

    @staticmethod
    def of(model: Any, fallback: Any, method: Any = None) -> "Choice":
        require(fallback in (True, False), f"fallback must be True or False, got {fallback!r}")
        if method is not None:
            require(isinstance(model, str) and model == "auto", "give either method or model, and not both")
            if not isinstance(method, Preconditioner) and method not in methods():
                raise InputError(f"unknown method {method!r}; choose from {', '.join(methods())}")
            return Choice("auto", method=method)
        if isinstance(model, str) and model in TIERS:
            return Choice(model, None, fallback and Tier.LAST_RESORT in TIERS[model])
        loaded, label = _model_and_label(model)
        return Choice(label, loaded)

    @property
    def is_automatic(self) -> bool:
        """Whether all kinds of method without weights compete."""
        return self.model is None and self.method is None and Tier.UNLEARNED in TIERS[self.name]

    @property
    def needs_grid(self) -> bool:
        return Tier.UNLEARNED not in TIERS[self.name] if self.model is None else self.model.needs_grid

    @property
    def thread_safe(self) -> bool:
        """Whether all users' code may be called from several threads. Any registered method may get a block."""
        users = [method for method in (self.method, *every_method()) if isinstance(method, Preconditioner)]
        models_agree = self.model is None or self.model.is_built_in
        return models_agree and all(registry.is_built_in(method) or method.thread_safe for method in users)

    def for_block(self, asker: str, method: Any) -> "Choice":
        own = Choice.of("auto", False, method) if method else Choice(self.name if self.is_automatic else "auto")
        return replace(own, excluded=self.excluded | {asker})

    def why_not(self, method: Preconditioner) -> str | None:
        """The reason for which a registered method is not asked."""
        if self.model is not None or self.method is not None:
            return "another method or model was asked for"
        if method.tier not in TIERS[self.name]:
            return f'model="{self.name}" leaves it out'
        if method.tier is Tier.LAST_RESORT and not self.fallback:
            return "fallback is off"
        return "this system is one of its blocks" if method.name in self.excluded else None

    def candidates(self) -> list[Preconditioner]:
        if self.model is not None:
            return forms_of(self.model, self.name)
        if self.method is not None:
            is_name = isinstance(self.method, str)
            return [_ready(registry.build(Preconditioner, {"name": self.method}) if is_name else self.method)]  # type: ignore[arg-type]
        return [_ready(method) for method in every_method() if not self.why_not(method)]


def every_method() -> list[Preconditioner]:
    return [kind() for kind in registry.classes_of(Preconditioner).values()]
