"""Write the manual's tables of times and its plot from `docs/results.json`, which is one run of `fns-benchmark`.

A page marks the place of a table with the lines `<!-- results: NAME -->` and `<!-- end -->`.
"""

import json
import math
import re
from pathlib import Path
from typing import Any

from fns.benchmark import results
from fns.benchmark.race import Record
from fns.benchmark.timing import OURS
from fns.evaluation.tables import Table
from fns.formats.atomic import write_text
from fns.gallery.problems import SUITES

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
RESULTS = ROOT / "docs" / "results.json"
PLOT = ROOT / "docs" / "figures" / "times.png"
MARKED = re.compile(r"(<!-- results: (\w+) -->\n).*?(<!-- end -->)", re.DOTALL)
# The README's rows, below those for meshes.
_HEADLINE = [
    ("Poisson", "1023²"),
    ("rotated anisotropy", "1023²"),
    ("recirculating ε=1e-4", "1023²"),
    ("log-normal σ=1", "127³"),
    ("log-normal σ=1", "255²"),
    ("porous", "64³"),
    ("heterogeneous Helmholtz", "1023²"),
    ("heterogeneous Helmholtz", "95³"),
    ("Stokes, sinkers ×1000", "24³"),
]
Run = dict[str, Any]


def _in_suites(run: Run, *suites: str) -> list[Record]:
    by_system = {(record["family"], tuple(record["grid"])): record for record in run["records"]}
    return [by_system[system.family, system.grid] for suite in suites for system in SUITES[suite]]


def _without(table: Table, *names: str) -> Table:
    kept = [place for place, name in enumerate(table.header) if name not in names]
    header, *rows = ([row[place] for place in kept] for row in (table.header, *table.rows))
    return Table(header, rows)


def _races(records: list[Record]) -> Table:
    return _without(results.summary_table(records), "ratio to hypre")


def _mesh_rows(run: Run) -> list[list[str]]:
    """Sum up the meshes in two rows: those that were iterated, and those that went to the direct fallback."""
    meshes, rows = _in_suites(run, "meshes"), []
    for is_fallback, words in ((False, "iterated"), (True, "by the direct fallback")):
        records = [record for record in meshes if record["results"][OURS]["handed_over"] == is_fallback]
        raced = [(record, peer) for record in records if (peer := results.fastest_peer(record))]
        raced.sort(key=lambda pair: pair[1][1] / pair[0]["results"][OURS]["total"])
        ends = [results.ratio_to(record, seconds) for record, (_, seconds) in (raced[0], raced[-1])]
        peers = ", ".join(sorted({name.split()[0] for _, (name, _) in raced}))
        rows.append([f"unstructured meshes, {len(records)} of {len(meshes)} {words}", "", peers, " to ".join(ends), ""])
    return rows


def _headline(run: Run) -> Table:
    records = {(record["family"], results.size_of(record)): record for record in run["records"]}
    gains = {(pairs["family"], results.size_of(pairs)): pairs for pairs in run["learning"] if pairs["model"] == "auto"}
    rows = _mesh_rows(run)
    for key in _HEADLINE:
        *_, peer, ratio = _races([records[key]]).rows[0]
        gain = results.gain_of(gains[key]) if key in gains else "no weights"
        rows.append([", ".join(key), f"{records[key]['results'][OURS]['total']:.3g} s", peer, ratio, gain])
    return Table(["problem", "fns", "fastest peer", "ratio", "gain from learning"], rows)


def _scaling(run: Run) -> Table:
    rows = []
    for record in _in_suites(run, "scaling"):
        ours, unknowns = record["results"][OURS], record["unknowns"]
        figures = [f"{ours['total']:.3g}", str(ours["iterations"]), f"{1e9 * ours['total'] / unknowns:.0f}"]
        names = [record["family"], results.size_of(record), f"{unknowns:,}", results.method_of(ours)]
        rows.append([*names, *figures, f"{ours['peak'] / unknowns:.0f}"])
    header = ["problem", "size", "unknowns", "method", "seconds", "iterations", "ns per unknown", "bytes per unknown"]
    return Table(header, rows)


def _costs(run: Run) -> Table:
    """The total stands in the table of the races."""
    return _without(results.costs_table(_in_suites(run, "headline"), run["bandwidth"]), "unknowns", "total (s)")


def _provenance(run: Run) -> Table:
    memory, bandwidth = f"{run['memory'] / 2**30:.0f} GiB", f"{run['bandwidth'] / 1e9:.0f} GB/s when copying"
    rows = [
        ["commit", f"{run['commit']}, on {run['date']}"],
        ["machine", f"{run['threads']} cores of {run['processor']}, {memory}, {bandwidth}, {run['platform']}"],
        ["versions", ", ".join(f"{name} {version}" for name, version in run["versions"].items())],
        ["settings", f"{run['repeats']} turns; a peer is stopped after {run['max_seconds']:g} s"],
        ["duration", f"{math.ceil(run['seconds'] / 60)} minutes"],
    ]
    return Table(["the run", ""], rows)


def tables(run: Run) -> dict[str, Table]:
    in_a_suite = {system.family for systems in SUITES.values() for system in systems}
    learning = {"auto": list[Record](), "named": list[Record]()}
    for pairs in run["learning"]:
        learning["auto" if pairs["model"] == "auto" else "named"].append(pairs)
    return {
        "run": _provenance(run),
        "headline": _headline(run),
        "grids": _races(_in_suites(run, "headline", "variable")),
        **{suite: _races(_in_suites(run, suite)) for suite in ("meshes", "waves", "field", "blocks", "small")},
        "measured_media": _races([record for record in run["records"] if record["family"] not in in_a_suite]),
        "costs": _costs(run),
        "scaling": _scaling(run),
        **{f"learning_{kind}": results.learning_table(records) for kind, records in learning.items()},
        **{name: Table(**table) for name, table in run["tables"].items()},
    }


def filled(page: str, made: dict[str, Table]) -> str:
    return MARKED.sub(lambda found: f"{found[1]}\n{made[found[2]].markdown()}\n{found[3]}", page)


def main() -> None:
    run = json.loads(RESULTS.read_text())
    made = tables(run)
    for page in PAGES:
        write_text(page, filled(page.read_text(), made))
    results.plot_times(results.plotted_times(run["records"]), PLOT)


if __name__ == "__main__":
    main()
