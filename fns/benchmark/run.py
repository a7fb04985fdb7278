"""One run of the benchmark's suites. `results.json` is written after each step, so an interrupted run loses little."""

import time
from collections.abc import Callable
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from fns.benchmark import conditions, learning, results
from fns.benchmark.provenance import provenance
from fns.benchmark.race import Record, race
from fns.benchmark.sequences import sequences_table
from fns.benchmark.timing import OURS
from fns.benchmark.tuning import tuning_table
from fns.evaluation.tables import Table
from fns.formats.atomic import write_json
from fns.gallery.problems import SUITES, Entry


@dataclass(frozen=True)
class Settings:
    suites: list[str]
    repeats: int
    max_seconds: float
    max_gib: float


def _other_tables(settings: Settings) -> dict[str, Callable[[], Table]]:
    """Return what makes each table of the chosen suites that is not a race."""
    by_suite: dict[str, dict[str, Callable[[], Table]]] = {
        "conditions": {
            "start_up": conditions.start_up,
            "contention": conditions.contention,
            "right_hand_sides": conditions.many_right_hand_sides,
        },
        "columns": {"right_hand_sides": conditions.many_right_hand_sides},
        "threads": {"threads": lambda: conditions.thread_gains(settings.repeats)},
        "sequences": {"sequences": lambda: sequences_table(settings.repeats)},
        "tuning": {"tuning": lambda: tuning_table(settings.repeats)},
    }
    return {name: make for suite in settings.suites for name, make in by_suite.get(suite, {}).items()}


def _measure(settings: Settings, extra: list[Entry], path: Path) -> dict[str, Any]:
    start = time.monotonic()
    records: list[Record] = []
    pairs: list[Record] = []
    tables: dict[str, Any] = {}
    found = {**provenance(), "bandwidth": conditions.bandwidth(), **asdict(settings)}
    print(found)
    found |= {"records": records, "learning": pairs, "tables": tables}

    def save(news: Table) -> None:
        found["seconds"] = time.monotonic() - start
        write_json(path, found)
        print("\n".join("  ".join(row) for row in news.rows), flush=True)

    systems: dict[object, Entry] = {}
    for system in [*(system for suite in settings.suites for system in SUITES.get(suite, [])), *extra]:
        systems.setdefault((system.family, system.grid), system)
    models = []
    for system in systems.values():
        records.append(race(system, settings.repeats, settings.max_seconds, settings.max_gib * 2**30))
        save(results.summary_table(records[-1:]))
        if results.method_of(records[-1]["results"][OURS]).startswith("learned"):
            models.append((system, "auto"))
    for system, model in models + (learning.NAMED_MODELS if "learning" in settings.suites else []):
        pairs.append(learning.against_control(system, model, settings.repeats))
        save(results.learning_table(pairs[-1:]))
    for name, make in _other_tables(settings).items():
        tables[name] = asdict(table := make())
        save(table)
    return found


def run(settings: Settings, extra: list[Entry], folder: Path) -> None:
    """Measure the suites and the `extra` systems, and write the results, their tables and their plot to `folder`."""
    found = _measure(settings, extra, folder / "results.json")
    tables = {name: Table(**table) for name, table in found["tables"].items()}
    if records := found["records"]:
        tables["summary"], tables["peers"] = results.summary_table(records), results.peers_table(records)
        tables["costs"] = results.costs_table(records, found["bandwidth"])
    if records or found["learning"]:
        tables["learning"] = results.learning_table(found["learning"])
    if series := results.plotted_times(records):
        results.plot_times(series, folder / "times.png")
    for name, table in tables.items():
        table.write(folder / name, ("md", "csv"))
        if name != "peers":
            print(f"\n{table.text()}")
    print(f"\nTables and plot: {folder}")
