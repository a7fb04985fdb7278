"""The loss, the optimiser and the schedule, from names or as a user's own objects.

A name finds only a class of the right kind that the running program has loaded, so a checkpoint can run no other code.
"""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler, ReduceLROnPlateau

from fns.errors import InputError, require
from fns.registry import NOT_STORED, loaded_subclasses

BUILT_IN_LOSSES = ("residual", "log_residual")
BUILT_IN_SCHEDULES = ("cosine", "constant")
_ADAM_BETAS = (0.9, 0.99)


class Loss(nn.Module):
    """A loss of your own. Once its module is imported, `hparams.loss` takes the name of the subclass.

    Example:
        >>> class Energy(Loss):
        ...     def forward(self, A, f, u):
        ...         return (u.conj() * (A.apply(u) / 2 - f)).real.flatten(1).sum(1)
    """

    def forward(self, A: Any, f: Tensor, u: Tensor) -> Tensor:
        """Return one number, or one per system. u is what K iterations from zero make of A u = f, and ‖f‖ is 1.

        `A.solution` is the exact u if the equation knows it, and otherwise None.
        """
        raise NotImplementedError


def as_stored(choice: Any) -> str | dict[str, Any]:
    """Plain values. Of an object, only the name is kept."""
    if isinstance(choice, str | Mapping):
        return choice if isinstance(choice, str) else dict(choice)
    named = getattr(choice, "func", choice)
    return {"name": getattr(named, "__name__", type(named).__name__), NOT_STORED: True}


def name_of(choice: Any) -> str:
    stored = as_stored(choice)
    return stored if isinstance(stored, str) else str(stored.get("name"))


def _build(key: str, base: type, choice: Any, built_in: tuple[str, ...], *first: Any, **defaults: Any) -> Any:
    settings = {"name": choice} if isinstance(choice, str) else dict(choice)
    name, module = str(settings.pop("name", None)), settings.pop("module", None)
    require(not settings.pop(NOT_STORED, False), f"the {key} {name} was an object; pass it to FNSModule again")
    kinds = {kind.__name__.lower(): kind for kind in loaded_subclasses(base) if module in (None, kind.__module__)}
    kinds = kinds or {kind.__name__.lower(): kind for kind in loaded_subclasses(base)}
    if (kind := kinds.get(name.lower())) is None:
        known = ", ".join([*built_in, *sorted(kind.__name__ for kind in kinds.values() if kind.__name__[0] != "_")])
        raise InputError(f"hparams.{key} must be one of {known}, got {name!r}; a class of your own needs imports=[…]")
    try:
        return kind(*first, **{**defaults, **settings})
    except (TypeError, ValueError) as error:
        raise InputError(f"bad settings for hparams.{key} {kind.__name__}: {error}") from error


def build_loss(choice: Any) -> Callable[[Any, Tensor, Tensor], Tensor] | None:
    """Return None for the built-in ones, which need only the residual."""
    if callable(choice):
        return choice
    return None if name_of(choice) in BUILT_IN_LOSSES else _build("loss", Loss, choice, BUILT_IN_LOSSES)


def build_optimizer(choice: Any, parameters: Iterator[nn.Parameter], learning_rate: float) -> Optimizer:
    if isinstance(choice, type):
        return choice(parameters, lr=learning_rate)
    if callable(choice):
        return choice(parameters)
    defaults = {"betas": _ADAM_BETAS} if name_of(choice).lower() == "adam" else {}
    return _build("optimizer", Optimizer, choice, (), parameters, lr=learning_rate, **defaults)


def build_scheduler(choice: Any, optimizer: Optimizer) -> dict[str, Any] | None:
    """Return it in Lightning's form, stepped with the optimiser, or None for the built-in schedules."""
    if not callable(choice) and name_of(choice) in BUILT_IN_SCHEDULES:
        return None
    scheduler = (
        choice(optimizer)
        if callable(choice)
        else _build("schedule", LRScheduler, choice, BUILT_IN_SCHEDULES, optimizer)
    )
    watched = {"monitor": "train/loss"} if isinstance(scheduler, ReduceLROnPlateau) else {}
    return {"scheduler": scheduler, "interval": "step", **watched}


def check_objective(loss: Any, optimizer: Any, schedule: Any) -> None:
    """Refuse bad settings before any work."""
    build_loss(loss)
    build_scheduler(schedule, build_optimizer(optimizer, iter([nn.Parameter(torch.zeros(2, 2))]), 0.1))
