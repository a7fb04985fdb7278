"""`fns.tune`: a search for the method and parameters that are fastest on the user's own systems."""

import importlib
import math
import statistics
import time
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from fns import registry
from fns.errors import PROGRESS, InputError, require
from fns.preconditioners.base import Preconditioner
from fns.preconditioners.method import Method, Tier
from fns.registry import require_number
from fns.runtime.concurrency import delaying_forks
from fns.solver.options import Options, checked_options
from fns.solver.selection.work_model import cost_of
from fns.solver.solver import Solver, solve_with

Settings = dict[str, Any]
_SEARCH_SHARE = 0.7  # of the time; the rest confirms the winner
_CUT_OFF = 2.0  # a trial ends at this many times the seconds of "auto"
_WORTH_SEARCHING = 1.5  # the parameters of a method are searched if its defaults are within this factor of the best
_HOPELESS = 30  # a method whose set-up alone is predicted to take this many times as long as "auto" is not tried
_CLEARLY = 1.1  # the winner must be this many times faster in the median, and faster in three of four pairs
_FEWEST_PAIRS = 4
_MOST_PAIRS = 40
_MOST_TRIALS = 300


class _Clock:
    """A timer of whole solves, set-up included. One that fails or is cut off takes infinitely long."""

    def __init__(self, systems: Sequence[Any], options: Options) -> None:
        self._options, self.systems = options, []
        for index, system in enumerate(systems):
            is_system = isinstance(system, tuple | list) and len(system) in (2, 3)
            require(
                is_system, f"system {index + 1} must be (A, b), or (A, b, hints) with a dict of keywords for Solver"
            )
            hints = system[2] if len(system) == 3 else {}
            is_usable = isinstance(hints, Mapping) and not {"method", "model"} & hints.keys()
            require(is_usable, f"the hints of system {index + 1} must be a dict without method and model")
            self.systems.append((system[0], system[1], hints))

    def seconds(self, index: int, method: Settings | None, limit: float = math.inf) -> float:
        (A, b, hints), start = self.systems[index], time.perf_counter()
        options = replace(self._options, deadline=start + limit)
        try:
            converged = solve_with(Solver(A, method=method, **hints), b, options).converged
        except InputError:
            if method is None:
                raise
            return math.inf
        return time.perf_counter() - start if converged else math.inf

    def ratio(self, method: Settings, baseline: list[float]) -> float:
        """Return the geometric mean of the method's times over those of "auto", or the cut-off if one exceeds that."""
        ratios = []
        for index, seconds in enumerate(baseline):
            ratios.append(self.seconds(index, method, _CUT_OFF * seconds) / seconds)
            if ratios[-1] >= _CUT_OFF:
                return _CUT_OFF
        return statistics.geometric_mean(ratios)


def _suitable_methods(clock: _Clock, seconds: float) -> dict[str, type[Method]]:
    """Return the built-in methods that suit the first system, with the choice of "auto" first."""
    A, _, hints = clock.systems[0]
    solver = Solver(A, **hints)
    system, chosen, found = solver._system.plan.system, solver.explain().rows[0].method, {}
    for name, kind in sorted(registry.classes_of(Preconditioner).items(), key=lambda item: item[0] != chosen):
        if not issubclass(kind, Method) or (kind.tier is Tier.DIRECT and not hints.get("fallback", True)):
            continue
        if not kind().refusal(system) and cost_of(kind(), system, 1).setup < _HOPELESS * seconds:
            found[name] = kind
    return found


def _new_study() -> Any:
    optuna = delaying_forks(lambda: importlib.import_module("optuna"))
    # Optuna announces each study on its own logger.
    verbosity = optuna.logging.get_verbosity()
    try:
        optuna.logging.set_verbosity(optuna.logging.WARNING)
        return optuna.create_study(sampler=optuna.samplers.TPESampler(seed=0))
    finally:
        optuna.logging.set_verbosity(verbosity)


def _suggested(trial: Any, methods: dict[str, type[Method]]) -> Settings:
    name = trial.suggest_categorical("name", list(methods))
    settings = {"name": name}
    for key, declared in methods[name].parameters().items():
        if declared.choices:
            settings[key] = trial.suggest_categorical(f"{name}.{key}", declared.choices)
        elif declared.is_whole:
            settings[key] = trial.suggest_int(f"{name}.{key}", declared.low, declared.high)
        else:
            settings[key] = round(trial.suggest_float(f"{name}.{key}", declared.low, declared.high), 2)
    return settings


def _search(clock: _Clock, baseline: list[float], end: float) -> Settings | None:
    """Try each method's defaults, and then search the parameters of the best ones by Optuna's TPE."""
    methods, tried = _suitable_methods(clock, baseline[0]), list[tuple[float, Settings]]()
    for name in methods:
        if time.perf_counter() < end:
            clock.seconds(0, {"name": name}, _CUT_OFF * baseline[0])  # it may compile
            tried.append((clock.ratio({"name": name}, baseline), {"name": name}))
    least = min((ratio for ratio, _ in tried), default=_CUT_OFF)
    promising = [settings["name"] for ratio, settings in tried if ratio < min(_WORTH_SEARCHING * least, _CUT_OFF)]
    if methods := {name: methods[name] for name in promising if methods[name].parameters()}:
        study = _new_study()
        while time.perf_counter() < end and len(tried) < _MOST_TRIALS:
            settings = _suggested(trial := study.ask(), methods)
            tried.append((clock.ratio(settings, baseline), settings))
            study.tell(trial, tried[-1][0])
            PROGRESS.info("%s takes %.2f times as long as auto", settings, tried[-1][0])
    # The best single timing is partly luck, so the best few are timed again.
    finalists = [settings for ratio, settings in sorted(tried, key=lambda item: item[0])[:3] if ratio < 1]
    return min(finalists, key=lambda settings: clock.ratio(settings, baseline), default=None)


def _is_clearly_faster(clock: _Clock, settings: Settings, end: float) -> bool:
    """Time it and "auto" in pairs, which alternate in order, so that a slow spell of the machine hits both."""
    gains, count = list[float](), len(clock.systems)
    while len(gains) < max(_FEWEST_PAIRS, count) or (time.perf_counter() < end and len(gains) < _MOST_PAIRS):
        index, order = len(gains) % count, (None, settings) if len(gains) // count % 2 else (settings, None)
        times = {method is None: clock.seconds(index, method) for method in order}
        if times[False] == math.inf:
            return False
        gains.append(times[True] / times[False])
    return statistics.median(gains) >= _CLEARLY and sum(gain > 1 for gain in gains) >= 0.75 * len(gains)


def tune(systems: Sequence[Any], seconds: float = 60, *, rtol: float = 1e-6) -> Settings | None:
    """Search for the method and parameters that solve these systems fastest, set-up included.

    Args:
        systems: a few typical pairs (A, b). A third item may be a dict of keywords for `Solver`, such as hints.
        seconds: the time for the search. A few solves of each system are always made, however long they take.
        rtol: the tolerance of the solves.

    Returns:
        Settings for `method=`, or None, which stands for "auto", if none was clearly faster in paired runs.

    Example:
        >>> import fns, numpy as np
        >>> A = fns.Stencil({(0, 0): 4, (0, 1): -1, (0, -1): -1, (1, 0): -1, (-1, 0): -1}, (40, 50))
        >>> method = fns.tune([(A, np.ones(A.grid))], seconds=0.1)
        >>> fns.solve(A, np.ones(A.grid), method=method).converged
        True
    """
    require_number("seconds", seconds, 0, 1e9)
    clock = _Clock(list(systems), checked_options(rtol, None, "auto"))
    require(clock.systems, "systems is empty; give a list of pairs (A, b)")
    start, indices = time.perf_counter(), range(len(clock.systems))
    baseline = [min(clock.seconds(index, None) for _ in range(2)) for index in indices]  # the first may compile
    if math.inf in baseline:
        raise InputError(f"system {baseline.index(math.inf) + 1} does not converge; fns.solve(A, b) says why")
    winner = _search(clock, baseline, start + _SEARCH_SHARE * seconds)
    return winner if winner is not None and _is_clearly_faster(clock, winner, start + seconds) else None
