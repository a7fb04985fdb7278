"""A run's resolved settings, turned into checked objects before any long work."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from fns.correctors.base import Corrector
from fns.equations import build_equation
from fns.equations.base import Equation, stream
from fns.errors import InputError
from fns.models.model import Model, require_grid
from fns.registry import completed, defaults_of, find, require_count
from fns.smoothers.base import Smoother
from fns.training.hparams import HParams
from fns.training.objective import check_objective
from fns.training.refusals import refuse_mismatch, refuse_other_grids

# What defines the result of a run. Checkpoints store these; the rest says where and how loudly it runs.
RUN_KEYS = ("seed", "equation", "smoother", "corrector", "post_smooth", "hparams")


@dataclass(frozen=True)
class Experiment:
    equation: Equation
    model: Model
    hparams: HParams


def run_of(settings: Mapping[str, Any]) -> dict[str, Any]:
    """Return what defines the run. Defaults are filled in, so that a run from before a key existed compares equal."""
    run = {key: settings[key] for key in RUN_KEYS}
    for key, base in (("equation", Equation), ("smoother", Smoother), ("corrector", Corrector)):
        run[key] = completed(base, run[key])
    return {**run, "hparams": {**defaults_of(HParams), **run["hparams"]}}


def corrector_for(settings: dict[str, Any], equation: Equation) -> dict[str, Any]:
    example = equation.sample("train", min(equation.train_sizes or ()), stream("train", 0))[0]
    # An equation without a grid says so in its recipe, because it cannot change the default of a later config group.
    settings = {"name": "graph"} if settings.get("form") == "graph" else settings
    if settings.get("name") == "spectral":
        settings = {"form": equation.spectral_form, **settings}
    require_grid(example, find(Corrector, settings))
    return find(Corrector, settings).settings_for(settings, example)


def fit_to_equation(settings: dict[str, Any]) -> None:
    """Fill in what the corrector takes from the equation. One that serves a single grid trains on the first test's."""
    equation = build_equation(settings["equation"])
    settings["corrector"] = corrector = corrector_for(settings["corrector"], equation)
    if find(Corrector, corrector).one_grid:
        corrector["n"] = corrector.get("n") or equation.cases()[0].n
        settings["equation"]["train_sizes"] = [corrector["n"]]


def build_experiment(settings: dict[str, Any]) -> Experiment:
    require_count("seed", settings["seed"], 0, 2**32 - 1)
    try:
        hparams = HParams(**settings["hparams"])
    except TypeError as error:
        raise InputError(f"bad hparams: {error}") from error
    check_objective(hparams.loss, hparams.optimizer, hparams.schedule)
    fit_to_equation(settings)
    equation = build_equation(settings["equation"])
    model = Model(settings["smoother"], settings["corrector"], settings["post_smooth"], settings["seed"])
    refuse_other_grids(model, equation, with_tests=settings["evaluation"]["enabled"])
    refuse_mismatch(model, equation)
    return Experiment(equation, model, hparams)
