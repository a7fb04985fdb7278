"""The test table as single numbers, by which runs can be sorted, plotted and averaged."""

import re
import statistics
import unicodedata
from typing import Any

KINDS = ("iterations", "seconds", "gain")
OVERALL = tuple(f"test/{kind}" for kind in KINDS)


def _key(row: dict[str, Any]) -> str:
    """W&B sorts only by names of ASCII letters, digits and underscores."""
    label = re.sub("[α-ω]", lambda letter: unicodedata.name(letter[0]).split()[-1].lower(), row["case"])
    return f"{re.sub('[^A-Za-z0-9]+', '_', label).strip('_')}_n{row['n']}"


def scalar_scores(rows: list[dict[str, Any]]) -> dict[str, float]:
    """For each case, and as geometric means if every case has one. The gain is the control's time over the model's."""
    solved = {(row["case"], row["n"], row["method"]): row for row in rows if row["status"] == "converged"}
    cases: dict[str, dict[str, float]] = {}
    for row in (row for row in rows if row["method"] == "trained"):
        own = {"converged": float(row["status"] == "converged")}
        if own["converged"]:
            own |= {"iterations": row["iterations"], "seconds": row["seconds"]}
            if control := solved.get((row["case"], row["n"], "unlearned")):
                own["gain"] = control["seconds"] / row["seconds"]
        cases[_key(row) + f"_{len(cases)}" * (_key(row) in cases)] = own
    scores = {
        f"test/{kind}": statistics.geometric_mean(own[kind] for own in cases.values())
        for kind in KINDS
        if cases and all(own.get(kind) for own in cases.values())
    }
    return scores | {f"test/{case}/{kind}": value for case, own in cases.items() for kind, value in own.items()}
