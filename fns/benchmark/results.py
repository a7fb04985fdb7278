"""The tables and the plot of the races, from the records of `results.json`."""

import json
import statistics
from pathlib import Path
from typing import Any

from fns.benchmark import hypre
from fns.benchmark.race import Record
from fns.benchmark.timing import OURS
from fns.evaluation.plotting import COLOURS, panels, save_figure
from fns.evaluation.tables import Table

_COST_COLUMNS = ["total (s)", "set-up (s)", "further b (s)", "peak bytes per unknown"]


def fastest_peer(record: Record) -> tuple[str, float] | None:
    solved = {name: row["total"] for name, row in record["results"].items() if name != OURS and "total" in row}
    return min(solved.items(), key=lambda item: item[1], default=None)


def size_of(record: Record) -> str:
    """Return the grid, or for a mesh, the number of unknowns."""
    grid = record["grid"]
    if record.get("is_mesh"):
        return f"{record['unknowns']:,}"
    return f"{grid[0]}{'²³'[len(grid) - 2]}" if len(set(grid)) == 1 else "×".join(map(str, grid))


def method_of(row: dict[str, Any]) -> str:
    """Return the short name of the method that gave the answer."""
    return "direct fallback" if row.get("handed_over") else row.get("method", "").split("; then ")[-1].split(":")[0]


def _cell(row: dict[str, Any], key: str) -> str:
    return f"{row[key]:.3g}" if key in row else ""


def _costs(row: dict[str, Any], record: Record) -> list[str]:
    peak = f"{row['peak'] / record['unknowns']:.0f}" if "peak" in row else ""
    return [*(_cell(row, key) for key in ("total", "setup", "further")), peak]


def _outcome(row: dict[str, Any]) -> str:
    return f"{row['total']:.3g} s, {row['iterations']} it." if "total" in row else row["status"]


def ratio_to(record: Record, theirs: float | None) -> str:
    """The ratio of a direct fallback is in brackets, because it is never our win."""
    ours = record["results"][OURS]
    if theirs is None or "total" not in ours:
        return ""
    ratio = theirs / ours["total"]
    text = f"{ratio:.{2 if ratio < 1 else 1 if ratio < 10 else 0}f}"
    return f"({text})" if ours["handed_over"] else text


def summary_table(records: list[Record]) -> Table:
    rows = []
    for record in records:
        results, peer = record["results"], fastest_peer(record)
        versus = ["none solved it in time" if len(results) > 1 else "", ""]
        if peer:
            versus = [f"{peer[0]}, {peer[1]:.3g} s", ratio_to(record, peer[1])]
        structured = ratio_to(record, results.get(hypre.NAME, {}).get("total"))
        ours = results[OURS]
        rows.append([record["family"], size_of(record), _outcome(ours), method_of(ours), *versus, structured])
    return Table(["problem", "size", "fns", "method", "fastest peer", "ratio", "ratio to hypre"], rows)


def gain_of(record: Record) -> str:
    """Return the median and the range over the media. A gain is only given if both sides solved all of them."""
    if not all(medium[side]["solved"] for medium in record["media"] for side in ("learned", "control")):
        return "not all solved"
    gains = [medium["gain"] for medium in record["media"]]
    return f"{statistics.median(gains):.2f} ({min(gains):.2f} to {max(gains):.2f})"


def learning_table(records: list[Record]) -> Table:
    """Times and iterations are medians over the media."""
    rows = []
    for record in records:
        sides = [[medium[side] for medium in record["media"]] for side in ("learned", "control")]
        medians = [
            {key: statistics.median(run[key] for run in runs) for key in ("total", "iterations")} for runs in sides
        ]
        control = statistics.mode(method_of(run) for run in sides[1])
        names = [record["family"], size_of(record), record["model"]]
        rows.append([*names, _outcome(medians[0]), control, _outcome(medians[1]), gain_of(record)])
    return Table(["problem", "size", "model", "learned", "control", "unlearned", "gain"], rows)


def costs_table(records: list[Record], bandwidth: float) -> Table:
    """The floor is the time to read A and b once and write x, at `bandwidth` bytes per second."""
    rows = []
    for record in records:
        ours = record["results"][OURS]
        over_floor = f"{ours['total'] * bandwidth / record['bytes']:.0f}" if "total" in ours else ""
        sizes = size_of(record), str(record["unknowns"])
        rows.append([record["family"], *sizes, *_costs(ours, record), _cell(ours, "first"), over_floor])
    return Table(["problem", "size", "unknowns", *_COST_COLUMNS, "first run (s)", "× bandwidth floor"], rows)


def peers_table(records: list[Record]) -> Table:
    rows = [
        [record["family"], size_of(record), name, row["status"], *_costs(row, record)]
        for record in records
        for name, row in record["results"].items()
    ]
    return Table(["problem", "size", "solver", "outcome", *_COST_COLUMNS], rows)


def plotted_times(records: list[Record]) -> dict[str, list[list[float]]]:
    """Return [unknowns, our seconds, the fastest peer's] by family, for those raced at several 2D sizes if any are."""
    series: dict[str, list[list[float]]] = {}
    for record in sorted(records, key=lambda record: record["unknowns"]):
        ours, peer = record["results"][OURS], fastest_peer(record)
        if len(record["grid"]) == 2 and peer and "total" in ours:
            series.setdefault(record["family"], []).append([record["unknowns"], ours["total"], peer[1]])
    return {family: rows for family, rows in series.items() if len(rows) > 1} or series


def plot_times(series: dict[str, list[list[float]]], path: Path) -> None:
    """The file's description holds the numbers that it shows."""
    figure, all_axes = panels(len(series), width=2.9, height=3)
    for axes, (family, rows) in zip(all_axes, series.items(), strict=True):
        unknowns, ours, peers = zip(*rows, strict=True)
        axes.loglog(unknowns, ours, "o-", color=COLOURS[0], label="fns")
        axes.loglog(unknowns, peers, "s--", color=COLOURS[1], label="fastest peer")
        axes.set_title(f"{family}, 2D", parse_math=False, fontsize=10)
        axes.set_xlabel("unknowns")
        axes.sharey(all_axes[0])
        axes.autoscale()
    all_axes[0].set_ylabel("seconds, with set-up")
    all_axes[0].legend()
    save_figure(figure, path, json.dumps(series))
