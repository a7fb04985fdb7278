"""`fns-benchmark`: wall time against hypre, PyAMG, SuperLU and PARDISO."""

import argparse
import importlib.util
import platform
import sys
from pathlib import Path

import torch

from fns.benchmark import conditions
from fns.benchmark.peers import missing_packages
from fns.benchmark.sequences import sequences_table
from fns.benchmark.tuning import tuning_table
from fns.errors import InputError, require
from fns.formats.atomic import write_json
from fns.formats.files import read_array
from fns.formats.text import print_any_text
from fns.gallery.problems import SUITES, field_entry
from fns.kernels import fft
from fns.runtime.memory import memory_limit

_OTHER_SUITES = ["conditions", "threads", "columns", "sequences", "tuning"]
_DEFAULT_SUITES = ["headline", "waves", "variable", "field", "blocks", "small", "sizes", "scaling", *_OTHER_SUITES]


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="fns-benchmark", description="Time fns and its peers. Run nothing else meanwhile."
    )
    parser.add_argument("--suites", nargs="*", choices=[*SUITES, *_OTHER_SUITES], default=_DEFAULT_SUITES)
    parser.add_argument("--permeability", type=Path, help="an array of diffusion coefficients to add, such as SPE10")
    parser.add_argument("--speed", type=Path, help="an array of wave speeds to add, such as Marmousi")
    parser.add_argument("--repeats", type=int, default=3, help="timed turns of each solver (default: 3)")
    parser.add_argument("--max-seconds", type=float, default=60, help="a peer's time cap (default: 60)")
    parser.add_argument(
        "--max-gib", type=float, default=2 * memory_limit() / 2**30, help="a solver's memory cap (default: half)"
    )
    parser.add_argument("-o", "--output", type=Path, default=Path("outputs/benchmark"), help="folder for the results")
    return parser


def _run(arguments: argparse.Namespace) -> None:
    require(
        importlib.util.find_spec("psutil"), 'the benchmark needs psutil; in the checkout, pip install ".[benchmark]"'
    )
    require(
        min(arguments.repeats, arguments.max_seconds, arguments.max_gib) > 0, "--repeats and the caps must be positive"
    )
    from fns.benchmark import hypre, race, results

    systems = [system for suite in arguments.suites for system in SUITES.get(suite, [])]
    for path, is_speed in ((arguments.permeability, False), (arguments.speed, True)):
        if path is not None:
            systems.append(field_entry(path.stem, read_array(path), is_speed))
    setting = {
        "platform": platform.platform(),
        "threads": torch.get_num_threads(),
        "transforms": "scipy" if fft.ducc is None else "ducc0",
        "peers not installed": missing_packages() + [hypre.NAME] * (hypre.driver() is None),
        "bandwidth": (bandwidth := conditions.bandwidth()),
    }
    print(setting)
    folder = arguments.output
    records: list[race.Record] = []
    for system in systems:
        if any((record["family"], tuple(record["grid"])) == (system.family, system.grid) for record in records):
            continue
        records.append(race.race(system, arguments.repeats, arguments.max_seconds, arguments.max_gib * 2**30))
        print("  ".join(results.summary_table(records[-1:]).rows[0]), flush=True)
        write_json(folder / "results.json", {**setting, "records": records})
    tables = {"summary": results.summary_table(records), "peers": results.peers_table(records)} if records else {}
    if records:
        tables["costs"] = results.costs_table(records, bandwidth)
        tables["learning"] = results.learning_table(records)
        results.plot_times(records, folder / "times.png")
    if "conditions" in arguments.suites:
        tables |= {"start_up": conditions.start_up(), "contention": conditions.contention()}
    if {"conditions", "columns"} & set(arguments.suites):
        tables["right_hand_sides"] = conditions.many_right_hand_sides()
    if "threads" in arguments.suites:
        tables["threads"] = conditions.thread_gains(arguments.repeats)
    if "sequences" in arguments.suites:
        tables["sequences"] = sequences_table(arguments.repeats)
    if "tuning" in arguments.suites:
        tables["tuning"] = tuning_table(arguments.repeats)
    for name, table in tables.items():
        table.write(folder / name, ("md", "csv"))
        if name != "peers":
            print(f"\n{table.text()}")
    print(f"\nTables and plot: {folder}")


def main(argv: list[str] | None = None) -> None:
    print_any_text()
    try:
        _run(_parser().parse_args(argv))
    except InputError as error:
        sys.exit(f"error: {error}")


if __name__ == "__main__":
    main()
