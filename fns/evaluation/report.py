"""The test table of a checkpoint: the model beside its controls, printed and written with its figures."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from fns.equations import build_equation
from fns.equations.base import Equation
from fns.errors import InputError, require
from fns.evaluation.baselines import baseline
from fns.evaluation.measure import Limits, Method, iterations_cell, measure, model_method
from fns.evaluation.model_plots import Rows, plot_convergence, plot_scaling, plot_terms
from fns.evaluation.tables import Table
from fns.formats.atomic import write_json
from fns.registry import require_choice
from fns.solver.iterate import ACCELERATIONS
from fns.solver.model import Model
from fns.solver.model_files import load_model

_CONTROLS = ("untrained", "unlearned", "analytic", "smoother")


@dataclass(frozen=True)
class Scoring:
    """The `evaluation` settings, checked."""

    enabled: bool
    limits: Limits
    accelerate: str | None
    controls: list[str]
    baselines: dict[str, Method]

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
        try:
            return Scoring(enabled, Limits(**limits), accelerate, controls, {n: baseline(n, meta_mgnet) for n in names})
        except TypeError as error:
            raise InputError(f"bad evaluation settings: {error}") from error


def control(model: Model, name: str) -> Model | str:
    """The model before training, our best method without weights, the mean symbol, or the model without H."""
    if name == "unlearned":
        return name
    if name == "untrained":
        return model.untrained()
    if name == "smoother":
        return model.with_corrector({"name": "none"}, model.post_smooth)
    smoother = {"name": "none"} if any(True for _ in model.smoother.parameters()) else model.settings["smoother"]
    return Model(smoother, {"name": "analytic"}, model.post_smooth)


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


def _served_cases(model: Model, equation: Equation) -> list[Any]:
    cases = equation.cases()
    if model.corrector.one_grid:
        n, name = model.settings["corrector"]["n"], model.corrector.name
        for case in cases:
            if case.n != n:
                print(f"Leaving out {case.label} at n={case.n}: this `{name}` model serves only n={n}.")
        cases = [case for case in cases if case.n == n]
        require(cases, f"this `{name}` model serves only the grid it was trained on; use equation.n={n}")
    model.setup(equation.test_system(cases[0], 0)[0])
    return cases


def evaluate_checkpoint(
    checkpoint: str | Path, scoring: Scoring, folder: Path, equation_changes: dict[str, Any] | None = None
) -> tuple[Rows, dict[str, Path]]:
    """Print the table and write it, with the figures, to `folder`. Returns the rows and the figures by name."""
    model, contents = load_model(checkpoint)
    require("run" in contents, f"{checkpoint} does not say which equation it was trained on")
    settings, changes = contents["run"]["equation"], equation_changes or {}
    settings = {**settings, **changes} if changes.get("name", settings["name"]) == settings["name"] else changes
    equation = build_equation({**settings, "n": None} if "test_sizes" in changes else settings)
    accelerate = scoring.accelerate or contents["run"]["hparams"]["accelerate"]
    models = {"trained": model} | {name: control(model, name) for name in scoring.controls}
    methods = {
        "smoother alone" if name == "smoother" else name: model_method(m, "auto" if m == "unlearned" else accelerate)
        for name, m in models.items()
    }
    methods |= scoring.baselines

    cases = _served_cases(model, equation)
    print(
        f"Testing {model.corrector.name} + {model.smoother.name} on {equation.name}, accelerate={accelerate}",
        flush=True,
    )
    rows = [measure(name, method, equation, case, scoring.limits) for case in cases for name, method in methods.items()]
    print(results_table(rows).text())
    for reason in dict.fromkeys(
        f"{row['method']} {row['status']}" for row in rows if row["status"].startswith("refused")
    ):
        print(reason)

    write_json(folder / "results.json", {"checkpoint": str(checkpoint), "accelerate": accelerate, "results": rows})
    flat = [{key: value for key, value in row.items() if key != "history"} for row in rows]
    Table(list(flat[0]), [["" if v is None else str(v) for v in row.values()] for row in flat]).write(
        folder / "results", ["csv"]
    )
    images = {"convergence": plot_convergence(rows, folder / "convergence.png")}
    if len({case.label for case in cases}) < len(cases):
        images["scaling"] = plot_scaling(rows, folder / "scaling.png")
    if terms := plot_terms(model, equation.test_system(cases[0], 0)[0], folder / "spectrum.png"):
        images["spectrum"] = terms
    print(f"Results: {folder} (results.json, results.csv, {', '.join(path.name for path in images.values())})")
    return flat, images
