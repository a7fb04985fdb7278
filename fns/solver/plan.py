"""The methods that suit one operator, in order of cost, each set up when it is first needed."""

import copy
import math
import os
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch

from fns.concurrency import ProcessLock
from fns.errors import InputError, Unsuitable, require
from fns.solver import selection
from fns.solver.case import Case
from fns.solver.method import Inverse, Method
from fns.solver.model import Model
from fns.solver.model_files import find_model, load_model
from fns.solver.monitor import Monitor, Patience, Stop
from fns.solver.options import DEFAULT_MAXITER

# Beside a cheaper way out, a method is not given hundreds of iterations to show that it has stalled.
_EARLY_STALL = (60, 0.9)
# What slows one iteration down tends to slow the next one too.
_DOUBT = 2.0
# What a set-up raises when A is not what it was taken for.
_BREAKDOWNS = (ArithmeticError, np.linalg.LinAlgError, torch.linalg.LinAlgError)


@dataclass(frozen=True)
class Choice:
    """What the user asked for: a key of the table, or one model that runs alone so that nothing else takes credit."""

    name: str
    model: Model | None = None
    fallback: bool = False

    @staticmethod
    def of(model: Any, fallback: Any) -> "Choice":
        require(fallback in (True, False), f"fallback must be True or False, got {fallback!r}")
        if isinstance(model, Model):
            return Choice(model.corrector.name, model.for_solving())
        if isinstance(trained := getattr(model, "model", None), Model):  # an FNSModule, which may train on
            return Choice(trained.corrector.name, copy.deepcopy(trained).eval())
        wanted = (
            'model must be "auto", "unlearned", "analytic", the name of a shipped model, a checkpoint or an FNSModule'
        )
        if not isinstance(model, str | os.PathLike):
            raise TypeError(f"{wanted}, got {model!r}")
        if model in selection.TABLE:
            return Choice(str(model), None, fallback and selection.hand_over in selection.TABLE[str(model)])
        path = os.fspath(model)
        is_file = os.path.isfile(os.path.expanduser(path))
        require(is_file or find_model(path).is_file(), f"{wanted}; there is no file {path}")
        loaded = load_model(path if is_file else find_model(path))[0]
        return Choice(f"{loaded.corrector.name} from {path}" if is_file else f"learned ({path})", loaded)

    @property
    def is_automatic(self) -> bool:
        return self.model is None and self.name in ("auto", "unlearned")

    @property
    def needs_grid(self) -> bool:
        return not self.is_automatic if self.model is None else self.model.needs_grid


class Plan:
    def __init__(self, case: Case, choice: Choice) -> None:
        self.facts, self.choice = case.facts, choice
        if choice.model is not None:
            methods = selection.forms_of(choice.model, choice.name, case)
        else:
            rows = [
                row
                for row in selection.rows_for(choice.name, case)
                if choice.fallback or row is not selection.hand_over
            ]
            methods = [method for row in rows if (method := row(case))]
        # What each method is thought to cost. Solves correct it, so that the next right-hand side starts well.
        self.estimates = {method: method.cost.total for method in methods}
        self._inverses: dict[tuple[object, bool], Inverse] = {}
        self._lock = ProcessLock()
        self._hand_over_failure: str | None = None
        self.first()

    @property
    def can_hand_over(self) -> bool:
        return any(method.label == selection.HANDED_OVER for method in list(self.estimates))

    @property
    def why_no_hand_over(self) -> str | None:
        return self._hand_over_failure or selection.why_no_hand_over(self.facts)

    def inverse(self, method: Method, linear: bool = False) -> Inverse | None:
        """None if the set-up finds that the method does not suit; it then leaves the plan."""
        with self._lock():
            if (method.build, linear) not in self._inverses:
                try:
                    self._inverses[method.build, linear] = method.build(linear)
                except (Unsuitable, *_BREAKDOWNS) as error:
                    if self.choice.model is not None and not isinstance(error, Unsuitable):
                        raise
                    if method.label == selection.HANDED_OVER:
                        self._hand_over_failure = str(error)
                    self.estimates.pop(method, None)
                    return None
            return self._inverses[method.build, linear]

    def first(self, linear: bool = False) -> tuple[Method, Inverse]:
        for method, _ in sorted(self.estimates.items(), key=lambda item: item[1]):
            if inverse := self.inverse(method, linear):
                return method, inverse
        remedy = self.why_no_hand_over if self.choice.fallback else "leave fallback on, and SuperLU will solve it"
        raise InputError(f"no method suits A among those that fns has; {remedy}")


class Turns:
    """One solve's way through a plan: always the method with the least estimated time left."""

    def __init__(self, plan: Plan) -> None:
        self._plan, self._waiting = plan, dict(plan.estimates)
        self._left_once: set[Method] = set()

    def next(self) -> tuple[Method, Patience] | None:
        if not self._waiting:
            return None
        method = min(self._waiting, key=self._waiting.__getitem__)
        del self._waiting[method]
        # The last resort must not find the iterations used up.
        has_last_resort = any(other.label == selection.HANDED_OVER for other in self._waiting)
        most = 0.99 * DEFAULT_MAXITER if has_last_resort else math.inf
        if method in self._left_once or not self._waiting:
            return method, Patience(most=most)
        window, factor = _EARLY_STALL if self._plan.facts.elliptic else (Patience.window, Patience.factor)
        return method, Patience(window, factor, method.cost, min(self._doubted()), most)

    def _doubted(self) -> list[float]:
        return [cost * (1 if method.exact else _DOUBT) for method, cost in self._waiting.items()]

    def prefer_the_last_resort(self) -> None:
        self._waiting |= {method: -1.0 for method in self._waiting if method.label == selection.HANDED_OVER}

    def keep_only_the_last_resort(self) -> None:
        self._waiting = {
            method: cost for method, cost in self._waiting.items() if method.label == selection.HANDED_OVER
        }

    def failed(self, method: Method, monitor: Monitor, iterations: int) -> None:
        """A slow method waits its turn again; one that broke down may have a more careful form."""
        estimate = math.inf
        if monitor.stop is Stop.SLOW:
            self._left_once.add(method)
            self._waiting = dict(zip(self._waiting, self._doubted(), strict=True))
            self._waiting[method] = estimate = method.cost.of(iterations + min(monitor.iterations_left(), 1e9))
        elif self._plan.choice.model is None and (method.accelerate, method.precision) != ("fgmres", torch.float64):
            wide = method.build if method.precision == torch.float64 else lambda _: method.build(True)
            careful = replace(method, build=wide, accelerate="fgmres", precision=torch.float64, exact=False)
            self._waiting[careful] = 3 * method.cost.total
        if math.isfinite(estimate) and method in self._plan.estimates:
            self._plan.estimates[method] = estimate
