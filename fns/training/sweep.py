"""The tables and the plot that end a multirun sweep."""

import json
import math
import statistics
import sys
from pathlib import Path
from typing import Any

from hydra.experimental.callback import Callback
from omegaconf import DictConfig, OmegaConf

from fns.evaluation.plotting import COLOURS, new_figure, save_figure
from fns.evaluation.scores import OVERALL
from fns.evaluation.tables import Table
from fns.training.run import RESULT_FILE

_VALIDATION = "val/iterations"
Job = dict[str, Any]


def _read(folder: Path) -> Job:
    path, listed = folder / RESULT_FILE, folder / ".hydra" / "overrides.yaml"
    result = json.loads(path.read_bytes()) if path.exists() else {"status": "failed: it died"}
    overrides: Any = OmegaConf.to_container(OmegaConf.load(listed)) if listed.exists() else []
    settings = {key.lstrip("+"): value for key, _, value in (override.partition("=") for override in overrides)}
    return {"job": folder.name, "name": folder.name, "folder": folder, "settings": settings, **result}


def jobs_under(folder: Path) -> list[Job]:
    """Return the result of each job of a sweep, with its "folder" and the "settings" from its command line."""
    folders = sorted((path.parent for path in folder.rglob(".hydra")), key=lambda path: (len(path.name), path))
    return [_read(job) for job in folders]


def _cell(value: float | None) -> str:
    return "" if value is None else f"{value:.4g}"


def _by_job(jobs: list[Job], keys: list[str], metrics: list[str], names: bool = True) -> Table:
    rows = [
        [
            job["job"],
            *[job["name"]] * names,
            *(job["settings"].get(key, "") for key in keys),
            *(_cell(job.get(metric)) for metric in metrics),
            job["status"],
        ]
        for job in jobs
    ]
    return Table(["job", *["overrides"] * names, *keys, *metrics, "status"], rows)


def _over_seeds(jobs: list[Job], keys: list[str], metrics: list[str]) -> Table:
    """A mean is left empty unless every seed has a value, because the seeds that failed would be the worst."""
    keys, groups = [key for key in keys if key != "seed"], dict[tuple[str, ...], list[Job]]()
    for job in jobs:
        groups.setdefault(tuple(job["settings"].get(key, "") for key in keys), []).append(job)

    def cells(group: list[Job], metric: str) -> list[str]:
        values = [job[metric] for job in group if metric in job]
        if len(values) < len(group):
            return ["", ""]
        return [_cell(statistics.fmean(values)), _cell(statistics.stdev(values) if len(values) > 1 else None)]

    rows = [
        [*values, str(len(group)), *(cell for metric in metrics for cell in cells(group, metric))]
        for values, group in groups.items()
    ]
    return Table([*keys, "seeds", *(name for metric in metrics for name in (metric, f"{metric} std"))], rows)


def _plot(jobs: list[Job], path: Path) -> None:
    metrics = [job.get(_VALIDATION) for job in jobs]
    figure, (axes,) = new_figure(1, 1, width=9, height=1.2 + 0.3 * len(jobs))
    # Dots, because the length of a bar means nothing on a logarithmic axis.
    axes.plot([metric or math.nan for metric in metrics], range(len(jobs)), "o", color=COLOURS[0])
    axes.grid(axis="y", linestyle=":")
    labels = [job["name"] + (" (failed)" if not metric else "") for job, metric in zip(jobs, metrics, strict=True)]
    axes.set_yticks(range(len(jobs)), labels, parse_math=False)
    axes.set(xlabel="validation iterations (lower is better)", xscale="log" if any(metrics) else "linear")
    axes.set_ylim(len(jobs) - 0.5, -0.5)
    save_figure(figure, path)


def summarise(folder: Path) -> list[Job]:
    """Write the summary of the jobs under `folder`, and return those that did not finish."""
    jobs = jobs_under(folder)
    keys = list(dict.fromkeys(key for job in jobs for key in job["settings"]))
    varied = [key for key in keys if len({job["settings"].get(key) for job in jobs}) > 1]
    overall = [_VALIDATION, *(metric for metric in OVERALL if any(metric in job for job in jobs))]
    every = list(dict.fromkeys([*overall, *(key for job in jobs for key in job if key.startswith("test/"))]))
    _by_job(jobs, keys, every).write(folder / "summary", ["csv"])
    _over_seeds(jobs, keys, every).write(folder / "summary_over_seeds", ["csv"])
    short, means = _by_job(jobs, varied, overall, names=not varied), _over_seeds(jobs, varied, overall)
    short.write(folder / "summary", ["md"])
    means.write(folder / "summary_over_seeds", ["md"])
    _plot(jobs, folder / "summary.png")
    print(f"\n{short.text()}" + (f"\n\nMeans over seeds:\n{means.text()}" if "seed" in varied else ""))
    print(f"Summary: {folder / 'summary.csv'}, summary_over_seeds.csv and summary.png")
    return [job for job in jobs if job["status"] != "finished"]


class SweepSummary(Callback):
    """The callback that ends a sweep.

    In a comparison, `failures_are_results`: a solver that refuses a problem or diverges does not fail the sweep.
    """

    def __init__(self, failures_are_results: bool = False) -> None:
        self._failures_are_results = failures_are_results

    def on_multirun_end(self, config: DictConfig, **kwargs: Any) -> None:
        failed = summarise(Path(config.hydra.sweep.dir))
        if faults := [job for job in failed if not (self._failures_are_results and job.get("expected"))]:
            sys.exit(f"error: {len(faults)} job(s) of the sweep failed; see the table above")
