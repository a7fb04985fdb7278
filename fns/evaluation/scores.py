"""The test table as single numbers, by which runs can be sorted, plotted and averaged."""

import re
import statistics
import unicodedata
from operator import itemgetter
from typing import Any

KINDS = ("iterations", "seconds", "gain")
OVERALL = tuple(f"test/{kind}" for kind in KINDS)
CONTROL_ON_CPU = "unlearned on the CPU"


def _key(row: dict[str, Any]) -> str:
    """W&B sorts only by names of ASCII letters, digits and underscores."""
    label = re.sub("[α-ω]", lambda letter: unicodedata.name(letter[0]).split()[-1].lower(), row["case"])
    return f"{re.sub('[^A-Za-z0-9]+', '_', label).strip('_')}_n{row['n']}"


def fastest_control(rows: list[dict[str, Any]], case: str, n: int) -> dict[str, Any] | None:
    """Return the row of the faster control that converged, on the model's device or on the CPU."""
    controls = (row for row in rows if row["method"] in ("unlearned", CONTROL_ON_CPU) and row["status"] == "converged")
    return min(
        (row for row in controls if (row["case"], row["n"]) == (case, n)), key=itemgetter("seconds"), default=None
    )


def scalar_scores(rows: list[dict[str, Any]]) -> dict[str, float]:
    """Return scores for each case, and geometric means if every case has one.

    The gain is the control's time over the model's.
    """
    has_two_controls = any(row["method"] == CONTROL_ON_CPU for row in rows)
    cases: dict[str, dict[str, float]] = {}
    for row in (row for row in rows if row["method"] == "trained"):
        figures = {"converged": float(row["status"] == "converged")}
        if figures["converged"]:
            figures |= {"iterations": row["iterations"], "seconds": row["seconds"]}
            if control := fastest_control(rows, row["case"], row["n"]):
                figures["gain"] = control["seconds"] / row["seconds"]
                if has_two_controls:
                    figures["control_on_cpu"] = float(control["method"] == CONTROL_ON_CPU)
        cases[_key(row) + (f"_{len(cases)}" if _key(row) in cases else "")] = figures
    scores = {
        f"test/{kind}": statistics.geometric_mean(figures[kind] for figures in cases.values())
        for kind in KINDS
        if cases and all(figures.get(kind) for figures in cases.values())
    }
    return scores | {f"test/{case}/{kind}": value for case, figures in cases.items() for kind, value in figures.items()}
