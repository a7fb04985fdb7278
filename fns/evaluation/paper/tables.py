"""Our measurements beside the paper's figures, in tables of at most eight columns."""

import math
from typing import Any

from fns.evaluation.measure import iterations_cell
from fns.evaluation.paper.cases import AUTHORS, TEXT
from fns.evaluation.paper.columns import Columns
from fns.evaluation.tables import Table

_PROTOCOLS = {AUTHORS: "authors' protocol", TEXT: "protocol in the text"}


def _printed(value: float | None) -> str:
    return "" if value is None else "> 10000" if math.isinf(value) else f"{value:g}"


def _count(row: dict[str, Any]) -> str:
    return iterations_cell(row).removesuffix(".0 ± 0.0")


def iterations_table(columns: Columns) -> Table:
    rows = []
    for variant in columns.case.variants:
        measured = columns.fns(variant, AUTHORS), columns.smoother_alone(variant), columns.fns(variant, TEXT)
        for k, (ours, alone, text) in enumerate(zip(*measured, strict=True)):
            printed = variant.printed[k] if variant.printed else None
            ratio = f"{ours['iterations'] / printed:.2f}" if printed and ours["status"] == "converged" else ""
            rows.append(
                [variant.smoother, ours["case"], _printed(printed), _count(ours), ratio, _count(alone), _count(text)]
            )
    header = ["Φ", "case", "printed in the paper", _PROTOCOLS[AUTHORS], "ratio", "Φ alone", _PROTOCOLS[TEXT]]
    filled = [k for k in range(len(header)) if any(row[k] for row in rows)]
    return Table([header[k] for k in filled], [[row[k] for k in filled] for row in rows])


def baseline_tables(columns: Columns) -> list[Table]:
    case, rows = columns.case, []
    for name in case.baselines:
        if name in case.printed:
            rows.append([name, "printed in the paper", *map(_printed, case.printed[name])])
        rows += [[name, label, *map(_count, columns.baseline(name, key))] for key, label in _PROTOCOLS.items()]
    header = ["method", "", *(test.label for test in columns.equation(AUTHORS).cases())]
    width = 6 if len(header) <= 8 else 4
    return [
        Table(header[:2] + header[k : k + width], [row[:2] + row[k : k + width] for row in rows])
        for k in range(2, len(header), width)
    ]


def residuals_table(columns: Columns) -> Table:
    """Return the true relative residual at the steps that the case names."""
    case = columns.case
    runs = [
        columns.fns(case.variants[0], TEXT)[0],
        *(columns.baseline(name, TEXT)[0] for name in ("gmres", "bicgstab")),
    ]
    rows = [
        [run["method"], *(f"{run['history'][step]:.1e}" if step < len(run["history"]) else "" for step in case.steps)]
        for run in runs
    ]
    return Table(["method", *(f"step {step}" for step in case.steps)], rows)
