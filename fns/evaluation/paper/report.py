"""The report of one case: its tables and figures, and a page that shows them."""

from pathlib import Path

from fns.evaluation.measure import Limits
from fns.evaluation.model_plots import plot_convergence
from fns.evaluation.paper import figures
from fns.evaluation.paper.cases import CASES
from fns.evaluation.paper.tables import checkpoint, columns, equation_of, iterations_table, measure_column, trained_runs
from fns.evaluation.plotting import save_figure
from fns.evaluation.report import results_table
from fns.evaluation.tables import Table
from fns.formats.atomic import write_text
from fns.solver.model_files import load_model

# The smoother whose three-panel plots the paper shows, and the test cases it shows them for.
_SPECTRA = {
    "anisotropy": ("chebyshev", [0, -1]),
    "rotated": ("jacobi", list(range(8))),
    "convection_diffusion": ("jacobi", [1]),
}


def _budgets(folder: Path, runs: list[str]) -> Table:
    states = [load_model(checkpoint(folder, run).with_name("last.ckpt"))[1]["training"] for run in runs]
    rows = [[run, str(s["step"]), f"{s['seconds'] / 60:.1f}"] for run, s in zip(runs, states, strict=True)]
    return Table(["model", "training steps", "minutes"], rows)


def write_report(name: str, folder: Path, limits: Limits) -> Path:
    case = CASES[name]
    measured = {column: measure_column(case, column, folder, limits) for column in columns(case)}
    rows = [row for per_case in zip(*measured.values(), strict=True) for row in per_case]
    tables = {
        "iterations": iterations_table(case, measured),
        "costs": results_table(rows),
        "budgets": _budgets(folder, trained_runs(case)),
    }
    for stem, table in tables.items():
        table.write(folder / stem)

    equation = equation_of(case, folder)
    plotted = [row for row in rows if row["method"] not in ("superlu", "analytic", "pyamg")]
    images = [
        plot_convergence(plotted, folder / "residuals.png"),
        save_figure(figures.solutions_figure(equation), folder / "solutions.png"),
    ]
    if name in _SPECTRA:
        smoother, indices = _SPECTRA[name]
        models = {corrector: checkpoint(folder, f"{corrector}-{smoother}") for corrector in ("paper", "spectral")}
        figure = figures.spectra_figure(equation, [equation.cases()[index] for index in indices], models)
        images.append(save_figure(figure, folder / "spectra.png"))

    sections = [f"## {stem.capitalize()}\n\n{table.markdown()}" for stem, table in tables.items()]
    write_text(
        folder / "report.md", "\n".join([f"# {case.title}\n", *sections, *(f"![{p.stem}]({p.name})\n" for p in images)])
    )
    print(f"\n{case.title}\n{tables['iterations'].text()}")
    return folder / "report.md"


def write_analysis(folder: Path) -> None:
    for name, figure in figures.analysis_figures():
        save_figure(figure, folder / f"{name}.png")
