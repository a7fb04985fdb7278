"""The table and plot that end a multirun sweep."""

import json
import math
import sys
from pathlib import Path
from typing import Any

from hydra.experimental.callback import Callback
from omegaconf import DictConfig

from fns.evaluation.plotting import COLOURS, new_figure, save_figure
from fns.evaluation.tables import Table
from fns.training.run import RESULT_FILE


def summarise(folder: Path) -> int:
    """Write the summary of the jobs under `folder`, and return how many did not finish."""
    jobs = sorted((path.parent for path in folder.rglob(".hydra")), key=lambda path: (len(path.name), path))
    results = [
        json.loads((job / RESULT_FILE).read_bytes()) if (job / RESULT_FILE).exists() else {"status": "failed: it died"}
        for job in jobs
    ]
    names = [result.get("name", job.name) for job, result in zip(jobs, results, strict=True)]
    metrics = [result.get("val/iterations") for result in results]
    rows = [
        [job.name, name, "" if metric is None else f"{metric:.4g}", result["status"]]
        for job, name, metric, result in zip(jobs, names, metrics, results, strict=True)
    ]
    table = Table(["job", "overrides", "val/iterations", "status"], rows)
    table.write(folder / "summary", ("md", "csv"))

    figure, (axes,) = new_figure(1, 1, width=9, height=1.2 + 0.3 * len(jobs))
    # Dots, because the length of a bar means nothing on a logarithmic axis.
    axes.plot([metric or math.nan for metric in metrics], range(len(jobs)), "o", color=COLOURS[0])
    axes.grid(axis="y", linestyle=":")
    labels = [name if metric else f"{name} (failed)" for name, metric in zip(names, metrics, strict=True)]
    axes.set_yticks(range(len(jobs)), labels, parse_math=False)
    axes.set(xlabel="validation iterations (lower is better)", xscale="log" if any(metrics) else "linear")
    axes.set_ylim(len(jobs) - 0.5, -0.5)
    save_figure(figure, folder / "summary.png")
    print(f"\n{table.text()}\nSummary: {folder / 'summary.csv'} and summary.png")
    return sum(result["status"] != "finished" for result in results)


class SweepSummary(Callback):
    def on_multirun_end(self, config: DictConfig, **kwargs: Any) -> None:
        if failures := summarise(Path(config.hydra.sweep.dir)):
            sys.exit(f"error: {failures} job(s) of the sweep failed; see the table above")
