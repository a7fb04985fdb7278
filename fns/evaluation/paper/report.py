"""The report of one case: its tables and figures, and a page that shows them."""

from pathlib import Path

from fns.evaluation.model_plots import plot_convergence
from fns.evaluation.paper import figures
from fns.evaluation.paper.cases import AUTHORS
from fns.evaluation.paper.columns import Columns
from fns.evaluation.paper.tables import baseline_tables, iterations_table, residuals_table
from fns.evaluation.plotting import save_figure
from fns.evaluation.report import results_table
from fns.formats.atomic import write_text

# The model whose three-panel plots are drawn, and the test cases that the paper shows them for.
_SPECTRA = {
    "anisotropy": ("paper_anisotropy_jacobi", [0, -1]),
    "rotated": ("paper_rotated_jacobi", [0, 3]),
    "convection_diffusion": ("paper_convection_diffusion", [1]),
}


def write_report(name: str, columns: Columns) -> Path:
    case, folder, equation = columns.case, columns.folder, columns.equation(AUTHORS)
    tables = {"iterations": iterations_table(columns)}
    tables |= {f"baselines_{k + 1}" if k else "baselines": table for k, table in enumerate(baseline_tables(columns))}
    tables |= {"residuals": residuals_table(columns)} if case.steps else {}
    measured = [columns.fns(variant, AUTHORS) for variant in case.variants]
    measured += [columns.baseline(baseline, AUTHORS) for baseline in case.baselines]
    rows = [row for per_case in zip(*measured, strict=True) for row in per_case]
    tables["costs"] = results_table(rows)
    for stem, table in tables.items():
        table.write(folder / stem)

    images = [
        plot_convergence([row for row in rows if row["method"] != "analytic"], folder / "residuals.png"),
        save_figure(figures.solutions_figure(equation), folder / "solutions.png"),
    ]
    if name in _SPECTRA:
        model, indices = _SPECTRA[name]
        figure = figures.spectra_figure(equation, [equation.cases()[index] for index in indices], columns.files[model])
        images.append(save_figure(figure, folder / "spectra.png"))

    sections = [f"## {stem.capitalize().replace('_', ' ')}\n\n{table.markdown()}" for stem, table in tables.items()]
    write_text(
        folder / "report.md", "\n".join([f"# {case.title}\n", *sections, *(f"![{p.stem}]({p.name})\n" for p in images)])
    )
    print(f"\n{case.title}\n{tables['iterations'].text()}")
    return folder / "report.md"


def write_analysis(folder: Path) -> None:
    for name, figure in figures.analysis_figures():
        save_figure(figure, folder / f"{name}.png")
