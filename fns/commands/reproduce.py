"""`fns-reproduce`: train, evaluate and report the paper's cases. Finished work is kept and skipped."""

import argparse
import subprocess
import sys
from pathlib import Path

from fns.errors import InputError, require
from fns.evaluation.measure import Limits
from fns.evaluation.paper.cases import CASES
from fns.evaluation.paper.report import write_analysis, write_report
from fns.evaluation.paper.tables import trained_runs
from fns.solver.model_files import load_model
from fns.training.resume import last_checkpoint

_LIMITS = {"laptop": Limits(max_seconds=30), "paper": Limits(), "smoke": Limits(systems=2, maxiter=10)}


def _overrides(case: str, run: str, budget: str) -> list[str]:
    corrector, smoother = ("multigrid", "krylov") if run == "meta_mgnet" else run.split("-")
    overrides = [
        f"experiment=paper_{case}",
        f"corrector={corrector}",
        f"smoother={smoother}",
        "evaluation.enabled=false",
    ]
    if budget == "smoke":
        return [*overrides, "hparams=smoke", "logger=none"]
    if corrector != "paper":
        return [*overrides, "hparams=default"]
    return [*overrides, "hparams=paper", "trainer=gpu"] if budget == "paper" else overrides


def _train(case: str, run: str, budget: str, folder: Path, extra: list[str]) -> None:
    last = last_checkpoint(folder)
    if last.is_file() and load_model(last)[1]["training"]["finished"]:
        print(f"Already trained: {case} {run}")
        return
    print(f"Training {case} {run}", flush=True)
    quoted = "'" + str(folder).replace("'", "\\'").replace("${", "\\${") + "'"
    command = [
        sys.executable,
        "-m",
        "fns.commands.train",
        *_overrides(case, run, budget),
        *extra,
        f"hydra.run.dir={quoted}",
    ]
    require(
        subprocess.run(command).returncode == 0, f"training {case} {run} stopped; run this command again to continue"
    )


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="fns-reproduce", description="Train, evaluate and report the paper's cases.")
    parser.add_argument(
        "case", choices=["all", "analysis", *CASES], help="analysis draws the figures that need no training"
    )
    parser.add_argument(
        "--budget", choices=list(_LIMITS), default="laptop", help="paper: the appendix's settings, on a GPU"
    )
    parser.add_argument(
        "--set", action="append", default=[], metavar="KEY=VALUE", help="an override for each training run"
    )
    parser.add_argument("-o", "--output", type=Path, default=Path("outputs/paper"), help="folder for runs and reports")
    arguments = parser.parse_args(argv)
    root = arguments.output / arguments.budget
    try:
        if arguments.case in ("all", "analysis"):
            write_analysis(root / "analysis")
            print(f"Fourier analysis figures: {root / 'analysis'}")
        for case in CASES if arguments.case == "all" else CASES.keys() & {arguments.case}:
            for run in trained_runs(CASES[case]):
                _train(case, run, arguments.budget, root / case / run, arguments.set)
            print(f"Report: {write_report(case, root / case, _LIMITS[arguments.budget])}")
    except InputError as error:
        sys.exit(f"error: {error}")


if __name__ == "__main__":
    main()
