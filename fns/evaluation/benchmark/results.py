"""The tables and the plot of the races."""

import math
from pathlib import Path
from typing import Any

from fns.evaluation.benchmark.peers import PEERS
from fns.evaluation.benchmark.race import Record
from fns.evaluation.benchmark.timing import CONTROL, OURS
from fns.evaluation.plotting import COLOURS, new_figure, save_figure
from fns.evaluation.tables import Table


def _fastest_peer(record: Record) -> tuple[str, float] | None:
    solved = {name: row["total"] for name, row in record["results"].items() if name in PEERS and "total" in row}
    return min(solved.items(), key=lambda item: item[1], default=None)


def _size(record: Record) -> str:
    grid = record["grid"]
    return f"{grid[0]}{'²³'[len(grid) - 2]}" if len(set(grid)) == 1 else "×".join(map(str, grid))


def _costs(row: dict[str, Any], record: Record) -> list[str]:
    times = [f"{row[key]:.3g}" for key in ("total", "setup", "solve", "further")]
    return [*times, f"{row['peak'] / math.prod(record['grid']):.0f}"]


_COST_COLUMNS = ["total (s)", "set-up (s)", "first solve (s)", "further b (s)", "peak bytes per unknown"]


def summary_table(records: list[Record]) -> Table:
    rows = []
    for record in records:
        ours, peer = record["results"][OURS], _fastest_peer(record)
        cells = [ours["status"], *[""] * 6]
        if "total" in ours:
            cells = [*_costs(ours, record), str(ours["iterations"]), f"{ours['transform_multiple']:.1f}"]
        versus = ["none solved it" if len(record["results"]) > 1 else "", "", ""]
        if peer:
            versus = [peer[0], f"{peer[1]:.3g}", f"{peer[1] / ours['total']:.2f}" if "total" in ours else ""]
        control = record["results"].get(CONTROL, {"status": ""})
        unlearned = (
            f"{control['total']:.3g} s, {control['iterations']} it." if "total" in control else control["status"]
        )
        rows.append([record["family"], _size(record), *cells, unlearned, *versus])
    return Table(
        [
            "problem",
            "size",
            *_COST_COLUMNS,
            "iterations",
            "× bare transforms",
            "analytic",
            "fastest peer",
            "peer (s)",
            "ratio",
        ],
        rows,
    )


def peers_table(records: list[Record]) -> Table:
    rows = [
        [record["family"], _size(record), name, row["status"], *(_costs(row, record) if "total" in row else [""] * 5)]
        for record in records
        for name, row in record["results"].items()
    ]
    return Table(["problem", "size", "solver", "outcome", *_COST_COLUMNS], rows)


def plot_times(records: list[Record], path: Path) -> None:
    """Families measured at several 2D sizes; if there are none, all of them."""
    flat = sorted((r for r in records if len(r["grid"]) == 2), key=lambda r: math.prod(r["grid"]))
    names = [record["family"] for record in flat]
    figure, (axes,) = new_figure(1, 1, width=9, height=5)
    for k, family in enumerate(sorted({name for name in names if names.count(name) > 1} or set(names))):
        own = [record for record in flat if record["family"] == family]
        ours = [
            (math.prod(r["grid"]), r["results"][OURS].get("total", math.nan)) for r in own if len(set(r["grid"])) == 1
        ]
        peers = [(math.prod(r["grid"]), peer[1]) for r in own if (peer := _fastest_peer(r))]
        for points, style, label in ((ours, "o-", "fns"), (peers, "s--", "fastest peer")):
            if points:
                axes.loglog(*zip(*points, strict=True), style, color=COLOURS[k % 7], label=f"{family}: {label}")
    axes.set(xlabel="unknowns", ylabel="seconds, with set-up")
    for text in figure.legend(loc="outside right upper").get_texts():
        text.set_parse_math(False)
    save_figure(figure, path)
