"""The test table: models beside their controls, printed and written with its figures."""

import math
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch

from fns.equations import build_equation
from fns.equations.base import Case, Equation
from fns.errors import InputError, require
from fns.evaluation.baselines import baseline
from fns.evaluation.measure import Limits, Method, iterations_cell, measure, model_method
from fns.evaluation.model_plots import Rows, plot_convergence, plot_scaling, plot_terms
from fns.evaluation.paper.shipped import paper_model_for
from fns.evaluation.scores import CONTROL_ON_CPU, fastest_control
from fns.evaluation.tables import Table
from fns.formats.atomic import write_json
from fns.formats.run_log import RunLog
from fns.models.files import SHIPPED, load_model, shipped_model
from fns.models.model import Model
from fns.registry import require_choice
from fns.solver.krylov.iterate import ACCELERATIONS

_CONTROLS = ("untrained", "unlearned", "analytic", "smoother", "corrector", "no_networks")
_SHOWN_AS = {"smoother": "smoother alone", "corrector": "corrector alone", "no_networks": "no networks"}
# A part adds nothing if leaving it out costs at most this factor in iterations.
_NO_DIFFERENCE = 1.05
_PAPER = "paper's network"
_LEGEND = {
    "trained": "the model after training",
    "untrained": "the same network before training",
    "unlearned": 'another solver: the best that fns has without any network (model="unlearned"), and the one to beat',
    CONTROL_ON_CPU: "the same on the CPU, which has more methods; the gain is over the faster of the two",
    "analytic": "one over the mean stencil's symbol in place of H",
    "smoother alone": "no H",
    "corrector alone": "no Φ",
    "no networks": "the classical part of H alone, such as its coarse space",
}


@dataclass(frozen=True)
class Scoring:
    """The `evaluation` settings, checked."""

    enabled: bool
    limits: Limits
    accelerate: str | None
    controls: list[str]
    baselines: dict[str, Method]
    paper: bool

    @staticmethod
    def from_settings(settings: dict[str, Any], device: str = "cpu") -> "Scoring":
        limits = {**settings, "device": settings["device"] or device}
        enabled, accelerate, controls, names, meta_mgnet = (
            limits.pop(key) for key in ("enabled", "accelerate", "controls", "baselines", "meta_mgnet")
        )
        require_choice("evaluation.accelerate", accelerate, (None, *ACCELERATIONS))
        require(
            isinstance(names, list) and isinstance(controls, list),
            "evaluation.baselines and .controls are lists, like [cg]",
        )
        for control in controls:
            require_choice("each of evaluation.controls", control, _CONTROLS)
        paper, baselines = limits.pop("paper"), {name: baseline(name, meta_mgnet) for name in names}
        try:
            return Scoring(enabled, Limits(**limits), accelerate, controls, baselines, paper)
        except TypeError as error:
            raise InputError(f"bad evaluation settings: {error}") from error


def without_corrector(model: Model) -> Model:
    return model.with_corrector({"name": "none"}, model.post_smooth)


def control(model: Model, name: str) -> Model | str | None:
    """Return the control of that name, or None if it would be the model itself."""
    if name == "unlearned":
        return name
    if name == "corrector":
        return model.with_smoother("none", model.post_smooth) if model.smoother.smooths else None
    if name == "no_networks":
        classical = model.corrector.without_networks()
        return None if classical is None else model.with_corrector(classical, model.post_smooth)
    if name == "untrained":
        return model.untrained()
    if name == "smoother":
        return without_corrector(model)
    smoother = {"name": "none"} if any(True for _ in model.smoother.parameters()) else model.settings["smoother"]
    return Model(smoother, {"name": "analytic"}, model.post_smooth).eval()


def results_table(rows: Rows) -> Table:
    def cells(row: dict[str, Any]) -> list[str]:
        products = "" if row["applications"] is None else f"{row['applications']:.0f}"
        time = "" if row["seconds"] is None else f"{1e3 * row['seconds']:.1f} ± {1e3 * row['seconds_std']:.1f}"
        residual = "" if row["residual"] is None else f"{row['residual']:.1e}"
        return [row["case"], str(row["n"]), row["method"], iterations_cell(row), products, time, residual]

    return Table(
        ["case", "n", "method", "iterations", "products with A", "ms with set-up", "residual"],
        [cells(row) for row in rows],
    )


@dataclass(frozen=True)
class _Entrant:
    """A checkpoint, with its row's name and the acceleration that it is tested with."""

    name: str
    path: Path
    model: Model
    accelerate: str

    def serves(self, case: Case) -> bool:
        return not self.model.corrector.one_grid or case.n == self.model.settings["corrector"]["n"]


def _entrants(checkpoints: list[Path], scoring: Scoring) -> tuple[list[_Entrant], dict[str, Any]]:
    """Return the entrants, and the settings of the equation that the first was trained on."""
    loaded = [load_model(path) for path in checkpoints]
    names = [
        path.stem if path.parent == SHIPPED else model.corrector.name
        for path, (model, _) in zip(checkpoints, loaded, strict=True)
    ]
    entrants = []
    for k, (path, (model, contents)) in enumerate(zip(checkpoints, loaded, strict=True)):
        require("run" in contents, f"{path} does not say which equation it was trained on")
        accelerate = model.acceleration(contents["run"]["hparams"]["accelerate"])
        name = "trained" if len(loaded) == 1 else names[k] + (f" #{k + 1}" if names.count(names[k]) > 1 else "")
        entrants.append(_Entrant(name, path, model, scoring.accelerate or accelerate))
    return entrants, loaded[0][1]["run"]["equation"]


def _served_cases(entrants: list[_Entrant], equation: Equation, log: RunLog) -> list[Case]:
    cases, model = equation.cases(), entrants[0].model
    served = [case for case in cases if any(entrant.serves(case) for entrant in entrants)]
    only = f"this `{model.corrector.name}` model serves only n={model.settings['corrector'].get('n')}"
    for case in cases:
        if case not in served:
            log.say(f"Leaving out {case.label} at n={case.n}: {only}.")
    require(served, f"{only}, the grid it was trained on; set equation.n to that")
    if len(entrants) == 1:  # one of several that does not suit is only refused in its row
        with torch.no_grad(), suppress(RuntimeError):  # its row shows such an error
            model.setup(equation.test_system(served[0], 0)[0])
    return served


def _methods(entrants: list[_Entrant], scoring: Scoring, equation: Equation, case: Case) -> dict[str, Method]:
    """Several models each have an untrained row, and share the control."""
    serving, first = [entrant for entrant in entrants if entrant.serves(case)], entrants[0]
    methods = {entrant.name: model_method(entrant.model, entrant.accelerate) for entrant in serving}
    for name in scoring.controls:
        if name == "unlearned":
            methods[name] = model_method(name, "auto")
            if scoring.limits.device != "cpu":
                methods[CONTROL_ON_CPU] = model_method(name, "auto", "cpu")
        elif len(entrants) == 1:
            if (other := control(first.model, name)) is not None:
                methods[_SHOWN_AS.get(name, name)] = model_method(other, first.accelerate)
        elif name == "untrained":
            methods |= {
                f"{entrant.name}, {name}": model_method(entrant.model.untrained(), entrant.accelerate)
                for entrant in serving
            }
    shipped = scoring.paper and paper_model_for(equation, case, first.model.smoother.name)
    if shipped and all(entrant.path != SHIPPED / f"{shipped}.json" for entrant in entrants):
        methods[_PAPER] = model_method(shipped_model(shipped), "none")
    return methods | scoring.baselines


def _legend(rows: Rows, entrants: list[_Entrant]) -> str:
    meanings = {entrant.name: f"{entrant.path}, accelerate={entrant.accelerate}" for entrant in entrants} | _LEGEND
    meanings[_PAPER] = "the network of Cui, Jiang, Liu and Shu (2022), as trained and shipped by fns"
    shown = {row["method"].rpartition(", ")[2] for row in rows}
    refusals = (f"{row['method']} {row['status']}" for row in rows if row["status"].startswith("refused"))
    lines = [f"  {name}: {meaning}" for name, meaning in meanings.items() if name in shown]
    if CONTROL_ON_CPU in shown:
        cases = dict.fromkeys((row["case"], row["n"]) for row in rows)
        controls = filter(None, (fastest_control(rows, *case) for case in cases))
        lines += [f"  the faster control for {row['case']} at n={row['n']}: {row['method']}" for row in controls]
    return "\n".join([*lines, *dict.fromkeys(refusals)])


def idle_parts(rows: Rows, model: Model) -> list[str]:
    """Say which trained parts could be left out, because no test case takes more iterations without them."""

    def iterations(method: str) -> list[float]:
        matching = (row for row in rows if row["method"] == method)
        return [row["iterations"] if row["status"] == "converged" else math.inf for row in matching]

    parts = {
        "corrector alone": ("the smoother", model.smoother),
        "smoother alone": ("the corrector", model.corrector),
        "no networks": ("the networks of the corrector", model.corrector),
    }
    trained, said = iterations("trained"), []
    for method, (words, part) in parts.items():
        without, weights = iterations(method), sum(weight.numel() for weight in part.parameters())
        is_compared = weights and len(without) == len(trained) and min(without, default=math.inf) < math.inf
        if is_compared and all(theirs <= _NO_DIFFERENCE * ours for theirs, ours in zip(without, trained, strict=True)):
            said.append(f'Nothing is gained by {words} ({weights:,} parameters): "{method}" takes no more iterations.')
    return said


def evaluate_checkpoints(
    checkpoints: list[Path],
    scoring: Scoring,
    folder: Path,
    log: RunLog,
    equation_settings: dict[str, Any] | None = None,
    changes: dict[str, Any] | None = None,
) -> tuple[Rows, dict[str, Path]]:
    """Print one table and write it, with the figures, to `folder`. Returns the rows and the figures by name."""
    entrants, trained_on = _entrants(checkpoints, scoring)
    settings, changes, first = equation_settings or trained_on, changes or {}, entrants[0]
    settings = {**settings, **changes} if changes.get("name", settings["name"]) == settings["name"] else changes
    equation = build_equation({**settings, "n": None} if "test_sizes" in changes else settings)
    cases = _served_cases(entrants, equation, log)
    tested = f"{first.model.corrector.name} + {first.model.smoother.name}" if len(entrants) == 1 else "several models"
    log.say(f"Testing {tested} on {equation.name}" + (f", accelerate={first.accelerate}" if len(entrants) == 1 else ""))
    if files := equation.notes().get("Test files"):
        log.say(f"Test files: {files}")
    rows = [
        measure(name, method, equation, case, scoring.limits)
        for case in cases
        for name, method in _methods(entrants, scoring, equation, case).items()
    ]
    log.say("\n".join([results_table(rows).text(), _legend(rows, entrants), *idle_parts(rows, first.model)]))
    sources = {"checkpoint": str(first.path), "checkpoints": {entrant.name: str(entrant.path) for entrant in entrants}}
    write_json(folder / "results.json", {**sources, "accelerate": first.accelerate, "results": rows})
    flat = [{key: value for key, value in row.items() if key != "history"} for row in rows]
    cells = [["" if value is None else str(value) for value in row.values()] for row in flat]
    Table(list(flat[0]), cells).write(folder / "results", ["csv"])
    images = {"convergence": plot_convergence(rows, folder / "convergence.png")}
    if len({case.label for case in cases}) < len(cases):
        images["scaling"] = plot_scaling(rows, folder / "scaling.png")
    example = equation.test_system(cases[0], 0)[0]
    if (
        len(entrants) == 1
        and not rows[0]["status"].startswith("refused")
        and (terms := plot_terms(first.model, example, folder / "spectrum.png"))
    ):
        images["spectrum"] = terms
    log.say(f"Results: {folder} (results.json, results.csv, {', '.join(path.name for path in images.values())})")
    return flat, images
