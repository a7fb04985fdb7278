"""The jobs of a sweep side by side: each problem's solvers, over their seeds, beside the unlearned control."""

import statistics
from collections import defaultdict
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from fns.equations import build_equation
from fns.equations.base import Equation
from fns.errors import require
from fns.evaluation.measure import Limits, Method, measure, model_method
from fns.evaluation.plotting import COLOURS, DASHES, panels, save_figure
from fns.evaluation.tables import Table
from fns.formats.atomic import write_json
from fns.formats.run_log import RunLog
from fns.models.files import load_model

_CONTROL = "unlearned"
_DISCLAIMER = "These are short trainings of our own versions of each solver, and not their authors' results."
Row = dict[str, Any]


@dataclass
class _Solver:
    """One corrector on one problem. It has a method for each seed that trained, and a failure for each other one."""

    methods: list[Method] = field(default_factory=list)
    failures: list[str] = field(default_factory=list)
    training_seconds: list[float] = field(default_factory=list)
    parameters: int | None = None


def _collect(jobs: list[dict[str, Any]]) -> tuple[dict[str, dict[str, _Solver]], dict[str, dict[str, Any]]]:
    """Return the solvers by problem and name, and the settings of each problem."""
    solvers: dict[str, dict[str, _Solver]] = defaultdict(lambda: defaultdict(_Solver))
    equations: dict[str, dict[str, Any]] = {}
    for job in jobs:
        problem, name = (job["settings"].get(key, "default") for key in ("equation", "corrector"))
        solver = solvers[problem][name]
        if job["status"] != "finished":
            solver.failures.append(job["status"].removeprefix("failed: "))
            continue
        model, contents = load_model(job["folder"] / "checkpoints" / "last.ckpt")
        run = contents["run"]
        differs = f"{job['folder']} has other settings for {problem} than the jobs before it; compare them separately"
        require(equations.setdefault(problem, run["equation"]) == run["equation"], differs)
        solver.methods.append(model_method(model, model.acceleration(run["hparams"]["accelerate"])))
        solver.training_seconds.append(contents["training"]["seconds"])
        solver.parameters = sum(weight.numel() for weight in model.parameters())
    return solvers, equations


def _rows(problem: str, solvers: dict[str, _Solver], equation: Equation, limits: Limits) -> list[Row]:
    """Measure all solvers on each case in turn. Means are geometric, and are given only if every run converged."""
    runs: dict[tuple[str, int], list[Row]] = defaultdict(list)
    for case in equation.cases():
        for name, solver in solvers.items():
            runs[name, case.n] += [measure(name, method, equation, case, limits) for method in solver.methods]
    rows = []
    for (name, n), results in runs.items():
        solver, solved = solvers[name], [run for run in results if run["status"] == "converged"]
        is_whole = results and len(solved) == len(results) and not solver.failures
        means = {
            key: statistics.geometric_mean(run[key] for run in solved) if is_whole else None
            for key in ("iterations", "seconds")
        }
        unknowns = equation.test_system(next(case for case in equation.cases() if case.n == n), 0)[0].unknowns
        rows.append(
            {
                **{"problem": problem, "solver": name, "n": n, "unknowns": unknowns, **means},
                **{"solved": len(solved), "tried": len(results), "parameters": solver.parameters},
                "training_seconds": statistics.fmean(solver.training_seconds) if solver.training_seconds else None,
                "failure": "; ".join(dict.fromkeys(solver.failures)),
            }
        )
    return rows


def _cell(row: Row) -> str:
    if row["iterations"] is not None:
        return f"{row['iterations']:.1f} ({1e3 * row['seconds']:.0f} ms)"
    if row["failure"]:
        return "diverged in training" if "training diverged" in row["failure"] else "refused"
    return f"{row['solved']} of {row['tried']} solved"


def _table(rows: list[Row]) -> Table:
    sizes = sorted({row["n"] for row in rows})
    lines: dict[tuple[str, str], list[str]] = {}
    for row in rows:
        parameters = "" if row["parameters"] is None else f"{row['parameters']:,}"
        training = "" if row["training_seconds"] is None else f"{row['training_seconds']:.0f} s"
        start = [row["problem"], row["solver"], parameters, training, *[""] * len(sizes)]
        lines.setdefault((row["problem"], row["solver"]), start)[4 + sizes.index(row["n"])] = _cell(row)
    header = ["problem", "solver", "parameters", "training", *(f"iterations at n={n}" for n in sizes)]
    return Table(header, list(lines.values()))


def _plot(rows: list[Row], path: Path) -> Path:
    problems, names = (list(dict.fromkeys(row[key] for row in rows)) for key in ("problem", "solver"))
    figure, axes = panels(len(problems), most_columns=3)
    for panel, problem in zip(axes, problems, strict=True):
        for k, name in enumerate(names):
            done = [row for row in rows if (row["problem"], row["solver"]) == (problem, name) and row["seconds"]]
            style: dict[str, Any] = {
                "color": COLOURS[k % len(COLOURS)],
                "linestyle": DASHES[k % len(DASHES)],
                "marker": "osD^"[k // 2 % 4],
            }
            style |= {"color": "grey", "linestyle": "-", "linewidth": 3} if name == _CONTROL else {}
            panel.plot([row["unknowns"] for row in done], [row["seconds"] for row in done], label=name, **style)
        if any(len(line.get_xdata()) for line in panel.lines):
            panel.set(xscale="log", yscale="log")
        sizes = sorted({row["unknowns"] for row in rows if row["problem"] == problem})
        panel.set_xticks(sizes, [f"{size:,}" for size in sizes])
        panel.set_xticks([], minor=True)
        panel.set(xlabel="unknowns", ylabel="seconds, with set-up")
        panel.set_title(problem, parse_math=False)
    title = "A solver has no point where one of its runs failed."
    legend = figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4, title=title)
    for text in legend.get_texts():
        text.set_parse_math(False)
    return save_figure(figure, path)


def compare(
    jobs: list[dict[str, Any]], limits: Limits, changes: dict[str, Any], folder: Path, log: RunLog
) -> tuple[list[Row], dict[str, Path]]:
    """Print the comparison and write it to `folder`. Returns its rows, and the figure by name."""
    solvers, equations = _collect(jobs)
    require(equations, "no job of that sweep has finished; give the folder of python train.py experiment=compare")
    rows = []
    for problem, settings in equations.items():
        log.say(f"Measuring {len(solvers[problem])} solver(s) on {problem}")
        equation = build_equation(settings | ({"n": None} if "test_sizes" in changes else {}) | changes)
        rows += _rows(
            problem, {**solvers[problem], _CONTROL: _Solver([model_method(_CONTROL, "auto")])}, equation, limits
        )
    failures = dict.fromkeys(
        f"  {name} on {problem}: {failure}"
        for problem, named in solvers.items()
        for name, solver in named.items()
        for failure in solver.failures
    )
    table = _table(rows)
    table.write(folder / "comparison", ["md", "csv"])
    write_json(folder / "comparison.json", {"results": rows})
    image = _plot(rows, folder / "comparison.png")
    log.say("\n".join([table.text(), *failures, _DISCLAIMER, f"Results: {folder} (comparison.md, .csv, .json, .png)"]))
    return rows, {"comparison": image}
