"""One run: learning, bad settings, divergence, fine-tuning and evaluation."""

import csv
import json
import re

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
import skfem
import torch
from runs import ROOT, contents, run, settings_for, train_here, wandb_run
from skfem.models import laplace, unit_load
from systems import diffusion, noise, residual

import fns
from fns.equations import build_equation
from fns.equations.base import Case
from fns.errors import InputError
from fns.evaluation.measure import make_problem
from fns.training.data import SystemData
from fns.training.metric import NEVER_CONVERGES
from fns.training.module import Diverged
from fns.training.settings import build_experiment, fit_to_equation


def test_spectral_learns_and_carries_over_to_other_grids_and_scales(tmp_path):
    train_here(tmp_path, "equation=anisotropy_rotated", "hparams.steps=250", "hparams.validate_every=250", "logger=csv")
    rows = csv.DictReader((tmp_path / "csv" / "version_0" / "metrics.csv").read_text().splitlines())
    losses = [float(row["train/loss"]) for row in rows if row["train/loss"]]
    assert losses[-1] < losses[0] - 3
    problem = make_problem(build_equation({"name": "anisotropy_rotated"}), Case("", 128, {"theta": 0.3}), 0)
    for scale in (1, -3e7):
        result = fns.solve(
            scale * problem.A, problem.b, model=tmp_path / "checkpoints" / "best.ckpt", accelerate="none"
        )
        assert result.iterations <= 10 and problem.residual(scale * result.x) <= 1.01e-6


def test_the_same_seed_gives_the_same_weights(tmp_path):
    for name, seed in (("a", 1), ("b", 1), ("c", 2)):
        train_here(tmp_path / name, "smoother=krylov", f"seed={seed}")
    a, b, c = (torch.cat([w.flatten() for w in contents(tmp_path / name)["weights"].values()]) for name in "abc")
    assert torch.equal(a, b) and not torch.equal(a, c)


def test_ranks_share_out_the_global_batch():
    data = SystemData("anisotropy", batch_size=2, steps_per_epoch=6, validation_systems=2, n=16)
    whole, shares = data.training_batch(3).systems, [data.training_batch(3, rank, 2).systems[0] for rank in (0, 1)]
    assert all(torch.equal(a[1], b[1]) for a, b in zip(whole, shares, strict=True)) and not torch.equal(
        shares[0][1], shares[1][1]
    )
    assert [len(loader) for loader in (data.train_dataloader(), data.val_dataloader(), data.test_dataloader())] == [
        6,
        1,
        6,
    ]


@pytest.mark.parametrize("name", sorted(path.stem for path in (ROOT / "conf" / "experiment").glob("paper_*.yaml")))
def test_paper_experiments_have_the_appendix_settings(name):
    settings = settings_for(f"experiment={name}", "hparams=paper")
    fit_to_equation(settings)
    hparams = build_experiment(settings).hparams
    schedule = (1, 100, 1.0) if "helmholtz" in name or "dominated" in name else (10, 10, None)
    assert (hparams.batch_size, hparams.learning_rate, settings["corrector"]["init_gain"]) == (100, 1e-4, 0.01)
    assert (hparams.k_at(0), hparams.k_at(1), hparams.clip) == schedule


@pytest.mark.parametrize(
    ("override", "cause"),
    [
        ("hparams.steps=-1", "hparams.steps"),
        ("hparams.learning_rate=fast", "hparams.learning_rate"),
        ("+hparams.rate=1", "rate"),
        ("smoother.omega=7", "smoother.omega"),
        ("equation.xi_range=[1,0.1]", "xi_range"),
        ("equation.dim=3", "equation.dim"),
        ("evaluation.baselines=[magic]", "unknown baseline"),
        ("trainer.devices=3 hparams.batch_size=4", "multiple"),
        ("+trainer.strategy=fsdp", "trainer.strategy"),
        ("+trainer.compile=quickly", "trainer.compile"),
        ("+trainer.callbacks=[{_target_:nowhere.Else}]", "trainer.callbacks"),
        ("trainer.devices=[0,0]", "different"),
        ("equation=dataset", "equation.path"),
        ("resume=nowhere", "no checkpoint"),
        ("equation=matrices", "equation.path"),
        ("+trainer.max_epochs=3", "hparams.steps"),
        ("+trainer.precision=16-true", "trainer.precision"),
        ("+logger.colour=red", "no effect"),
        ("+logger.tags=[a]", "logger=wandb"),
        ("hparams.loss=system", "must be one of"),
        ("hparams.optimizer={name:Popen,args:ls}", "must be one of"),
        ("hparams.schedule=StepLR", "step_size"),
    ],
)
def test_bad_settings_are_refused_before_any_work(override, cause, tmp_path):
    with pytest.raises(InputError, match=cause):
        train_here(tmp_path, *override.split())
    assert not list(tmp_path.iterdir())


def test_a_model_that_solves_nothing_is_reported_in_words(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("fns.training.module.iterations_needed", lambda *_: NEVER_CONVERGES)
    train_here(tmp_path, "equation=poisson")
    assert "Validation: no system converged" in capsys.readouterr().out


def test_divergence_stops_the_run_and_keeps_the_good_checkpoint(tmp_path):
    train_here(tmp_path)
    good = [(tmp_path / "checkpoints" / name).read_bytes() for name in ("best.ckpt", "last.ckpt")]
    with pytest.raises(Diverged, match="learning_rate"):
        train_here(tmp_path, f"resume={tmp_path}", "hparams.steps=50", "hparams.learning_rate=1e5")
    with pytest.raises(InputError, match="already holds a run"):
        train_here(tmp_path, "seed=5")
    assert good == [(tmp_path / "checkpoints" / name).read_bytes() for name in ("best.ckpt", "last.ckpt")]


def test_fine_tuning_on_matrix_files_holds_some_out(tmp_path, capsys):
    for index in range(6):
        sp.save_npz(tmp_path / f"=case{index}.npz", -1e9 * diffusion(np.exp(noise(12, 15 + index, seed=index))))
    splits = build_equation({"name": "matrices", "path": str(tmp_path)}).splits
    assert sorted(map(len, splits.values())) == [1, 1, 4] and len(set().union(*splits.values())) == 6
    train_here(
        tmp_path / "run",
        "equation=matrices",
        f"equation.path={tmp_path}",
        "init_from=diffusion_2d",
        "evaluation.enabled=true",
    )
    assert splits["test"][0] in capsys.readouterr().out
    assert (tmp_path / "run" / "evaluation" / "results.csv").read_text().splitlines()[1].startswith("'=case")


def meshes(folder):
    """Poisson problems on disturbed discs, each with its load beside it."""
    for index in range(6):
        mesh = skfem.MeshTri.init_circle(4)
        points = mesh.p + 0.004 * noise(*mesh.p.shape, seed=index)
        basis = skfem.Basis(skfem.MeshTri(points, mesh.t), skfem.ElementTriP1())
        A, b = skfem.condense(laplace.assemble(basis), unit_load.assemble(basis), D=basis.get_dofs())[:2]
        sp.save_npz(folder / f"A_{index}.npz", A)
        np.save(folder / f"b_{index}.npy", b)
    return A, b


def test_a_graph_network_learns_on_meshes_and_others_are_refused(tmp_path, capsys):
    A, b = meshes(tmp_path)
    data = ["equation=matrices", f"equation.path={tmp_path}"]
    with pytest.raises(InputError, match="corrector=graph"):
        train_here(tmp_path / "run", *data)
    steps = ["hparams.steps=80", "hparams.validate_every=80", "evaluation.enabled=true", "evaluation.maxiter=200"]
    train_here(tmp_path / "run", *data, "corrector=graph", *steps)
    assert re.search(r"Test files: A_(\d).npz with b from b_\1.npy", capsys.readouterr().out)
    rows = json.loads((tmp_path / "run" / "evaluation" / "results.json").read_text())["results"]
    iterations = {row["method"]: row["iterations"] for row in rows}
    assert iterations["trained"] <= iterations["untrained"] / 2
    assert residual(A, fns.solve(A, b, model=tmp_path / "run").x, b) <= 1e-6


@pytest.mark.parametrize(
    ("matrix", "side"),
    [("case1.npz", "case1_b.npy"), ("case1.mtx", "case1_rhs1.mtx"), ("K7.npz", "f7.csv"), ("m.npz", "b.txt")],
)
def test_right_hand_sides_beside_the_matrices_are_used(matrix, side, tmp_path):
    A, b = diffusion(np.exp(noise(6, 7))), noise(42)
    (sp.save_npz if matrix.endswith("npz") else scipy.io.mmwrite)(tmp_path / matrix, A)
    {"npy": np.save, "mtx": scipy.io.mmwrite}.get(side[-3:], np.savetxt)(tmp_path / side, b[:, None])
    np.save(tmp_path / "stray.npy", b)
    equation = build_equation({"name": "matrices", "path": str(tmp_path)})
    for _, f in (equation.test_system(equation.cases()[0], 0), equation.sample("train", 8, np.random.default_rng(0))):
        np.testing.assert_allclose(f.flatten(), b / abs(b).max())
    assert side in equation.notes()["Test files"] and equation.notes()["Not used"].startswith("stray.npy")


def test_a_run_explains_itself(tmp_path, capsys):
    options = ["equation=helmholtz", "equation.n=64", "equation.test_kappa=[25]", "evaluation.enabled=true"]
    train_here(tmp_path, *options, "logger=wandb", "+logger.tags=[a,b]")
    said = capsys.readouterr().out
    facts = ["20,095", "log_residual", "cpu", "offline, in", "corrector=paper", "64  paper's network", "untrained: "]
    assert all(fact in said and fact in (tmp_path / "train.log").read_text() for fact in facts)
    assert list(wandb_run(tmp_path)["run"].tags) == ["a", "b"] and (tmp_path / "loss.png").stat().st_size > 5000
    train_here(tmp_path / "more", f"resume={tmp_path}", "hparams.steps=8")
    assert "resumes from step 6" in capsys.readouterr().out


def test_commands_train_then_evaluate_with_only_the_checkpoint(tmp_path):
    trained = run("train", "hparams=smoke", "equation=poisson", "logger=csv", cwd=tmp_path)
    (best,) = tmp_path.glob("outputs/*/*/checkpoints/best.ckpt")
    assert trained.returncode == 0 and "smoother alone" in trained.stdout and str(best) in trained.stdout
    assert run("evaluate", f"checkpoint={best}", cwd=tmp_path).returncode == 0
    (results,) = tmp_path.glob("outputs/*/evaluate-*/results.json")
    rows = {row["method"]: row for row in json.loads(results.read_text())["results"]}
    assert rows["analytic"]["iterations"] == 1 and rows["trained"]["systems"] == 10
    assert {"results.csv", "convergence.png"} <= {path.name for path in results.parent.iterdir()}
    options = ["equation=diffusion_rough", "equation.n=24", "evaluation.systems=1", "hydra.run.dir=both"]
    both = run("evaluate", f"checkpoint=['{best.parents[1]}',diffusion_2d]", *options, cwd=tmp_path)
    assert both.returncode == 0, both.stderr
    rows = json.loads((tmp_path / "both" / "results.json").read_text())["results"]
    assert {row["case"] for row in rows} == {"rough"}
    assert {"spectral", "diffusion_2d", "spectral, untrained", "unlearned"} <= {row["method"] for row in rows}


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["train", "hparams.stepz=1"], "stepz"),
        (["train", "equation=convection_dominated", "smoother=jacobi"], "diverges"),
        (["evaluate", "checkpoint=nowhere.ckpt"], "no checkpoint"),
    ],
)
def test_commands_fail_with_a_short_message(arguments, cause, tmp_path):
    outcome = run(*arguments, cwd=tmp_path)
    assert outcome.returncode != 0 and cause in outcome.stderr and "Traceback" not in outcome.stderr
