"""`fns-reproduce`: evaluate and report the paper's cases, with the shipped models or newly trained ones."""

import argparse
import subprocess
import sys
from pathlib import Path

from fns.errors import InputError, require
from fns.evaluation.measure import Limits
from fns.evaluation.paper.cases import CASES
from fns.evaluation.paper.columns import Columns
from fns.evaluation.paper.report import write_analysis, write_report
from fns.formats.text import print_any_text
from fns.models.files import find_model, load_model
from fns.training.resume import last_checkpoint

# For FNS under the authors' protocol, and for everything else.
_LIMITS = {
    "laptop": (Limits(max_seconds=60), Limits(systems=1, max_seconds=15)),
    "paper": (Limits(), Limits()),
    "smoke": (Limits(systems=2, maxiter=10),) * 2,
}
_PROTOCOL_KEYS = ("train_rhs", "test_rhs", "flipped")


def _overrides(case: str, model: str, budget: str) -> list[str]:
    """Return the shipped model's own experiment, or its parts and protocol with the budget's hyperparameters."""
    if budget == "laptop":
        return [f"experiment=model_{model}"]
    run = load_model(find_model(model))[1]["run"]
    overrides = [f"experiment=paper_{case}", f"corrector={run['corrector']['name']}", f"hparams={budget}"]
    overrides += [f"smoother.{key}={value}".replace(".name", "") for key, value in run["smoother"].items()]
    overrides += [f"equation.{key}={run['equation'][key]}" for key in _PROTOCOL_KEYS if key in run["equation"]]
    return [*overrides, "logger=none" if budget == "smoke" else "trainer=gpu"]


def _trained(case: str, model: str, budget: str, folder: Path, extra: list[str]) -> Path:
    best = folder / "checkpoints" / "best.ckpt"
    last = last_checkpoint(folder)
    if last.is_file() and load_model(last)[1]["training"]["finished"]:
        print(f"Already trained: {model}")
        return best
    print(f"Training {model}", flush=True)
    quoted = "'" + str(folder).replace("'", "\\'").replace("${", "\\${") + "'"
    command = [
        sys.executable,
        "-m",
        "fns.commands.train",
        *_overrides(case, model, budget),
        "evaluation.enabled=false",
        *extra,
        f"hydra.run.dir={quoted}",
    ]
    require(subprocess.run(command).returncode == 0, f"training {model} stopped; run this command again to continue")
    return best


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="fns-reproduce", description="Evaluate and report the paper's cases.")
    parser.add_argument(
        "case", choices=["all", "analysis", *CASES], help="analysis draws the figures that need no training"
    )
    parser.add_argument("--train", action="store_true", help="train the models anew, as --set and other budgets do")
    parser.add_argument(
        "--budget", choices=list(_LIMITS), default="laptop", help="paper: the appendix's settings, on a GPU"
    )
    parser.add_argument(
        "--set", action="append", default=[], metavar="KEY=VALUE", help="an override for each training run"
    )
    parser.add_argument("-o", "--output", type=Path, default=Path("outputs/paper"), help="folder for runs and reports")
    arguments = parser.parse_args(argv)
    print_any_text()
    train = arguments.train or arguments.set or arguments.budget != "laptop"
    root = arguments.output / arguments.budget
    try:
        if arguments.case in ("all", "analysis"):
            write_analysis(root / "analysis")
            print(f"Fourier analysis figures: {root / 'analysis'}")
        for case in CASES if arguments.case == "all" else CASES.keys() & {arguments.case}:
            files = {model: find_model(model) for model in CASES[case].models}
            for model in files if train else ():
                files[model] = _trained(case, model, arguments.budget, root / case / model, arguments.set)
            columns = Columns(CASES[case], files, root / case, *_LIMITS[arguments.budget])
            print(f"Report: {write_report(case, columns)}")
    except InputError as error:
        sys.exit(f"error: {error}")


if __name__ == "__main__":
    main()
