"""Measuring every column of a case, and setting the results beside the paper's."""

import hashlib
import json
import math
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from fns.equations import build_equation
from fns.equations.base import Equation
from fns.evaluation.baselines import baseline
from fns.evaluation.measure import Limits, iterations_cell, measure, model_method
from fns.evaluation.model_plots import Rows
from fns.evaluation.paper.cases import PaperCase
from fns.evaluation.report import control
from fns.evaluation.tables import Table
from fns.formats.atomic import write_json
from fns.solver.model_files import load_model


def checkpoint(folder: Path, run: str) -> Path:
    return folder / run / "checkpoints" / "best.ckpt"


def trained_runs(case: PaperCase) -> list[str]:
    runs = [f"{corrector}-{smoother}" for corrector in ("spectral", "paper") for smoother in case.smoothers]
    return runs + ["meta_mgnet"] * ("meta_mgnet" in case.baselines)


def columns(case: PaperCase) -> list[str]:
    return [*(f"{c}-{s}" for c in ("paper", "spectral") for s in case.smoothers), "analytic", *case.baselines]


def equation_of(case: PaperCase, folder: Path) -> Equation:
    return build_equation(load_model(checkpoint(folder, trained_runs(case)[0]))[1]["run"]["equation"])


def _same_systems(equation: Equation) -> bool:
    """The convection and Helmholtz cases have one fixed right-hand side, so one run says it all."""
    first, second = (equation.test_system(equation.cases()[0], index)[1] for index in (0, 1))
    return first.equal(second)


def measure_column(case: PaperCase, column: str, folder: Path, limits: Limits) -> Rows:
    """The rows of one method. They are read back from `folder` if the model and the limits are unchanged."""
    source = column if column in trained_runs(case) else trained_runs(case)[0] if column == "smoother" else None
    digest = hashlib.sha256(checkpoint(folder, source).read_bytes()).hexdigest() if source else None
    key: dict[str, Any] = {"limits": asdict(limits), "checkpoint": digest}
    path = folder / "measured" / f"{column}.json"
    if path.exists() and (stored := json.loads(path.read_bytes()))["key"] == key:
        return stored["rows"]

    print(f"Measuring {folder.name}: {column}", flush=True)
    if source:
        model = load_model(checkpoint(folder, source))[0]
        method = model_method(control(model, column) if column == "smoother" else model, "none")
    else:
        method = model_method("analytic", "none") if column == "analytic" else baseline(column)
    equation = equation_of(case, folder)
    limits = replace(limits, systems=1) if _same_systems(equation) else limits
    rows = [measure(column, method, equation, test, limits) for test in equation.cases()]
    write_json(path, {"key": key, "rows": rows})
    return rows


def iterations_table(case: PaperCase, measured: dict[str, Rows]) -> Table:
    """One column per method, each after the paper's own figure if it prints one."""
    lines = []
    for column, rows in measured.items():
        if column in case.printed:
            printed = ["" if v is None else "> 10000" if math.isinf(v) else f"{v:g}" for v in case.printed[column]]
            lines.append([f"{column}, as printed in the paper", *printed])
        lines.append([column, *map(iterations_cell, rows)])
    header, *body = zip(["case", *(row["case"] for row in next(iter(measured.values())))], *lines, strict=True)
    return Table(header, body)
