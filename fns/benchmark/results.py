"""The tables and the plot of the races."""

import math
from pathlib import Path
from typing import Any

from fns.benchmark import hypre
from fns.benchmark.race import Record
from fns.benchmark.timing import CONTROL, OURS
from fns.evaluation.plotting import COLOURS, new_figure, save_figure
from fns.evaluation.tables import Table


def _fastest_peer(record: Record) -> tuple[str, float] | None:
    solved = {name: row["total"] for name, row in record["results"].items() if "total" in row}
    solved = {name: total for name, total in solved.items() if name not in (OURS, CONTROL)}
    return min(solved.items(), key=lambda item: item[1], default=None)


def _size(record: Record) -> str:
    grid = record["grid"]
    return f"{grid[0]}{'²³'[len(grid) - 2]}" if len(set(grid)) == 1 else "×".join(map(str, grid))


def _cell(row: dict[str, Any], key: str) -> str:
    return f"{row[key]:.3g}" if key in row else ""


def _costs(row: dict[str, Any], record: Record) -> list[str]:
    peak = f"{row['peak'] / record['unknowns']:.0f}" if "peak" in row else ""
    return [*(_cell(row, key) for key in ("total", "setup", "further")), peak]


_COST_COLUMNS = ["total (s)", "set-up (s)", "further b (s)", "peak bytes per unknown"]


def _outcome(row: dict[str, Any]) -> str:
    return f"{row['total']:.3g} s, {row['iterations']} it." if "total" in row else row["status"]


def _ratio(record: Record, theirs: float | None) -> str:
    ours = record["results"][OURS].get("total")
    is_ours = not record["results"][OURS].get("handed_over")
    return f"{theirs / ours:.2f}" if ours and theirs and is_ours else ""


def summary_table(records: list[Record]) -> Table:
    rows = []
    for record in records:
        results, peer = record["results"], _fastest_peer(record)
        method = results[OURS].get("method", "").split("; then ")[-1].split(":")[0]
        versus = ["none solved it" if results.keys() - {OURS, CONTROL} else "", ""]
        if peer:
            versus = [f"{peer[0]}, {peer[1]:.3g} s", _ratio(record, peer[1])]
        structured = _ratio(record, results.get(hypre.NAME, {}).get("total"))
        rows.append([record["family"], _size(record), _outcome(results[OURS]), method, *versus, structured])
    return Table(["problem", "size", "fns", "method", "fastest peer", "ratio", "ratio to hypre"], rows)


def learning_table(records: list[Record]) -> Table:
    """List the systems on which `auto` ran trained weights; on the others it runs what `unlearned` does."""
    rows = []
    for record in records:
        if CONTROL in (results := record["results"]):
            paired = record["paired"] or {}
            timed = (results[name] | ({"total": paired[name]} if paired else {}) for name in (OURS, CONTROL))
            rows.append(
                [record["family"], _size(record), *map(_outcome, timed), f"{paired['gain']:.2f}" if paired else ""]
            )
    return Table(["problem", "size", "auto", "unlearned", "gain"], rows)


def costs_table(records: list[Record], bandwidth: float) -> Table:
    """The floor is the time to read A and b once and write x, at `bandwidth` bytes per second."""
    rows = []
    for record in records:
        ours = record["results"][OURS]
        over_floor = f"{ours['total'] * bandwidth / record['bytes']:.0f}" if "total" in ours else ""
        sizes = _size(record), str(record["unknowns"])
        rows.append([record["family"], *sizes, *_costs(ours, record), _cell(ours, "first"), over_floor])
    return Table(["problem", "size", "unknowns", *_COST_COLUMNS, "first run (s)", "× bandwidth floor"], rows)


def peers_table(records: list[Record]) -> Table:
    rows = [
        [record["family"], _size(record), name, row["status"], *_costs(row, record)]
        for record in records
        for name, row in record["results"].items()
    ]
    return Table(["problem", "size", "solver", "outcome", *_COST_COLUMNS], rows)


def plot_times(records: list[Record], path: Path) -> None:
    """Families measured at several 2D sizes; if there are none, all of them."""
    flat = sorted((r for r in records if len(r["grid"]) == 2), key=lambda r: r["unknowns"])
    names = [record["family"] for record in flat]
    figure, (axes,) = new_figure(1, 1, width=9, height=5)
    for k, family in enumerate(sorted({name for name in names if names.count(name) > 1} or set(names))):
        in_family = [record for record in flat if record["family"] == family]
        ours = [
            (r["unknowns"], r["results"][OURS].get("total", math.nan)) for r in in_family if len(set(r["grid"])) == 1
        ]
        peers = [(r["unknowns"], peer[1]) for r in in_family if (peer := _fastest_peer(r))]
        for points, style, label in ((ours, "o-", "fns"), (peers, "s--", "fastest peer")):
            if points:
                axes.loglog(*zip(*points, strict=True), style, color=COLOURS[k % 7], label=f"{family}: {label}")
    axes.set(xlabel="unknowns", ylabel="seconds, with set-up")
    for text in figure.legend(loc="outside right upper").get_texts() if axes.lines else ():
        text.set_parse_math(False)
    save_figure(figure, path)
