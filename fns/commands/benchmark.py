"""`fns-benchmark`: wall time against hypre, PyAMG, SuperLU and PARDISO."""

import argparse
import importlib.util
import sys
from pathlib import Path

from fns.errors import InputError, require
from fns.formats.files import read_array
from fns.formats.text import print_any_text
from fns.gallery.problems import SUITES, field_entry
from fns.runtime.memory import memory_limit

_OTHER_SUITES = ["learning", "conditions", "threads", "columns", "sequences", "tuning"]
_DEFAULT_SUITES = [suite for suite in [*SUITES, *_OTHER_SUITES] if suite not in ("smoke", "sizes")]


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
    remedy = 'in the checkout, pip install ".[benchmark]"'
    require(importlib.util.find_spec("psutil"), f"the benchmark needs psutil; {remedy}")
    require(
        min(arguments.repeats, arguments.max_seconds, arguments.max_gib) > 0, "--repeats and the caps must be positive"
    )
    from fns.benchmark.run import Settings, run

    suites = list(arguments.suites)
    if "meshes" in suites and importlib.util.find_spec("skfem") is None:
        print(f"The suite meshes is left out, because it needs scikit-fem; {remedy}")
        suites.remove("meshes")
    fields = [(arguments.permeability, False), (arguments.speed, True)]
    extra = [field_entry(path.stem, read_array(path), is_speed) for path, is_speed in fields if path is not None]
    run(Settings(suites, arguments.repeats, arguments.max_seconds, arguments.max_gib), extra, arguments.output)


def main(argv: list[str] | None = None) -> None:
    print_any_text()
    try:
        _run(_parser().parse_args(argv))
    except InputError as error:
        sys.exit(f"error: {error}")


if __name__ == "__main__":
    main()
