"""Baselines, tables and the paper report."""

import csv
import itertools

import numpy as np
import pytest
import scipy.sparse.linalg as spla
from runs import train_here

from fns.commands import reproduce
from fns.equations import build_equation
from fns.equations.base import Case
from fns.evaluation.baselines import baseline
from fns.evaluation.bicgstab import bicgstab_l
from fns.evaluation.measure import Limits, iterations_cell, make_problem, measure, model_method
from fns.evaluation.paper.cases import CASES
from fns.evaluation.tables import Table
from fns.models.files import shipped_model

ANISOTROPY, CONVECTION = build_equation({"name": "anisotropy"}), build_equation({"name": "convection_diffusion"})


def test_bicgstab_1_follows_scipy():
    problem = make_problem(CONVECTION, Case("", 24, {"epsilon": 0.1}), 0)
    theirs = []
    spla.bicgstab(problem.A, problem.b, rtol=0, maxiter=12, callback=lambda x: theirs.append(x.copy()))
    ours = list(itertools.islice(bicgstab_l(problem.A.dot, problem.b, 1), 12))
    np.testing.assert_allclose(ours, theirs, atol=1e-8)


@pytest.mark.parametrize(
    ("name", "products_per_iteration"),
    [
        ("jacobi", 2),
        ("multigrid_jacobi", None),
        ("multigrid_line", None),
        ("cg", 1),
        ("gmres", 1),
        ("bicgstab", 2),
        ("bicgstab_l", 30),
        ("pyamg", None),
        ("superlu", None),
    ],
)
def test_baselines_meet_our_stopping_rule(name, products_per_iteration):
    row = measure(name, baseline(name), ANISOTROPY, Case("", 24, {"xi": 0.1}), Limits(systems=2))
    assert row["status"] == "converged" and row["residual"] <= 1e-6 < row["history"][-2]
    if products_per_iteration:
        assert row["applications"] / row["iterations"] == pytest.approx(products_per_iteration, rel=0.1)


@pytest.mark.parametrize(("name", "most"), [("ilu", 10), ("shifted_laplacian", 60), ("born_series", 400)])
@pytest.mark.parametrize("dim", [2, 3])
def test_baselines_for_waves(name, most, dim):
    equation = build_equation({"name": "helmholtz_heterogeneous", "dim": dim, "n": 48 if dim == 2 else 16})
    row = measure(name, baseline(name), equation, equation.cases()[0], Limits(systems=1))
    assert row["status"] == "converged" and row["residual"] <= 1e-6 and row["iterations"] <= most
    on_diffusion = measure(name, baseline(name), ANISOTROPY, Case("", 24, {"xi": 0.1}), Limits(systems=1))
    assert on_diffusion["status"].startswith("converged" if name == "ilu" else "refused")


def test_a_diverged_row_has_no_residual():
    row = measure("", baseline("jacobi"), CONVECTION, Case("", 32, {"epsilon": 1e-6}), Limits(maxiter=20))
    assert row["status"] == "diverged" and row["residual"] is None and row["history"][-1] > 1


def test_multigrid_is_within_a_factor_of_two_of_table_1():
    for name, xi, printed in [
        ("multigrid_jacobi", 0.1, 90),
        ("multigrid_jacobi", 0.01, 750),
        ("multigrid_line", 0.1, 13),
        ("multigrid_line", 1e-3, 13),
    ]:
        row = measure(name, baseline(name), ANISOTROPY, Case("", 128, {"xi": xi}), Limits(systems=1))
        assert printed / 2 <= row["iterations"] <= printed * 2


def test_divergence_and_the_cap_are_shown_as_such():
    def cell(epsilon):
        return iterations_cell(
            measure("", baseline("jacobi"), CONVECTION, Case("", 32, {"epsilon": epsilon}), Limits(maxiter=20))
        )

    assert (cell(1e-6), cell(0.5)) == ("diverged", "> 20 (step cap)")


def test_cells_stay_text():
    table = Table(["name"], [["=1+1|<b>_%"], ["-1.5"]])
    assert table.csv().split() == ["name", "'=1+1|<b>_%", "-1.5"]
    assert r"\|\<b>\_" in table.markdown() and r"$<$b$>$\_\%" in table.latex()


def test_reproduce_writes_a_report_and_skips_finished_work(tmp_path, capsys, monkeypatch):
    def train_in_process(arguments):
        train_here(tmp_path / arguments[-1].split("'")[1], *arguments[3:-1])
        return type("Done", (), {"returncode": 0})

    monkeypatch.setattr(reproduce.subprocess, "run", train_in_process)
    arguments = ["anisotropy", "--budget", "smoke", "-o", str(tmp_path)]
    reproduce.main(arguments)
    folder = tmp_path / "smoke" / "anisotropy"
    assert {"iterations.md", "iterations.csv", "iterations.tex", "spectra.png", "residuals.png"} <= {
        p.name for p in folder.iterdir()
    }
    assert "printed in the paper" in (folder / "report.md").read_text() and "meta_mgnet" in capsys.readouterr().out
    assert all(len(line.split(" | ")) <= 8 for line in (folder / "report.md").read_text().splitlines())
    reproduce.main(arguments)
    again = capsys.readouterr().out
    assert "Training" not in again and "Measuring" not in again


def test_reproduce_uses_the_shipped_models_unless_told_to_train(tmp_path, capsys):
    reproduce.main(["convection_diffusion", "-o", str(tmp_path)])
    assert "Training" not in capsys.readouterr().out
    rows = list(csv.DictReader((tmp_path / "laptop" / "convection_diffusion" / "iterations.csv").open()))
    assert all(float(row["authors' protocol"]) < float(row["Φ alone"]) / 2 for row in rows)


@pytest.mark.parametrize(
    ("case", "variant"), [(name, v) for name, case in CASES.items() for v in case.variants if v.printed]
)
def test_shipped_paper_models_are_near_the_printed_figures(case, variant):
    model = shipped_model(variant.model)
    equation = build_equation(
        {"name": "anisotropy" if case == "anisotropy" else "anisotropy_rotated", "n": 256, "test_rhs": "product"}
    )
    row = measure("", model_method(model, "none"), equation, equation.cases()[1], Limits(systems=1))
    assert row["status"] == "converged" and row["iterations"] <= 1.25 * variant.printed[1]


def test_the_flipped_convection_problem_hides_the_nearly_null_modes():
    def share(flipped):
        problem = make_problem(
            build_equation({"name": "convection_dominated", "flipped": flipped}), Case("", 16, {"epsilon": 1e-6}), 0
        )
        left, values, _ = np.linalg.svd(problem.A.toarray())
        return np.linalg.norm(left[:, values < 0.01].T @ problem.b) / np.linalg.norm(problem.b)

    assert share(True) < 1e-3 and share(False) > 0.1


def test_the_squared_stopping_rule():
    row = measure("", baseline("cg"), ANISOTROPY, Case("", 24, {"xi": 0.1}), Limits(systems=1, squared=True))
    assert row["status"] == "converged" and 1e-4 < row["residual"] <= 1e-3
