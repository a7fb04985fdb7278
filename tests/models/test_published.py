"""The other published solvers, their comparison, and which part of a model does the work."""

import json

import numpy as np
import pytest
import scipy.sparse as sp
import scipy.sparse.linalg as spla
import torch
from lightning import Trainer
from runs import contents, run, settings_for, train_here, wandb_run
from stand_in import DEVICE, stand_in
from systems import diffusion, laplacian, noise, smooth_speed, waves

import fns
from fns.correctors.published.fns_2025 import Fns2025
from fns.correctors.published.pictures import picture_of, row_sizes
from fns.correctors.spectral import Spectral
from fns.kernels.sparse_triangle import factor_without_fill
from fns.structure.layout import as_operator
from fns.training import FNSModule, SystemData


def random_triangle(seed, dtype):
    rng = np.random.default_rng(seed)
    size = int(rng.integers(1, 14))
    L = sp.coo_array(sp.tril(sp.random_array((size, size), density=0.4, rng=rng, dtype=dtype)) + sp.eye_array(size))
    order = rng.permutation(L.nnz)
    return L, [torch.tensor(part[order]) for part in (L.row, L.col, L.data)], torch.tensor(noise(2, size).astype(dtype))


@pytest.mark.parametrize("adjoint", [False, True])
@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("seed", range(4))
def test_triangular_solves_and_their_gradients(seed, dtype, adjoint):
    L, (rows, columns, values), b = random_triangle(seed, dtype)

    def solve(values, b):
        return fns.SparseTriangle(rows.to(b.device), columns.to(b.device), values).solve(b, adjoint)

    expected = spla.spsolve_triangular(sp.csr_array(L.conj().T if adjoint else L), b.numpy().T, lower=not adjoint).T
    with stand_in():
        np.testing.assert_allclose(solve(values.to(DEVICE), b.to(DEVICE)).cpu(), expected)
    np.testing.assert_allclose(solve(values, b), expected)
    inputs = values.requires_grad_(), b.requires_grad_()
    assert torch.autograd.gradcheck(solve, inputs, fast_mode=True)
    assert torch.autograd.gradgradcheck(solve, inputs, fast_mode=True)


@pytest.mark.parametrize(
    ("rows", "columns", "said"),
    [([0, 0, 1], [0, 1, 1], "lower triangle"), ([0, 1, 1], [0, 1, 1], "twice"), ([0, 1, 2], [0, 0, 2], "diagonal")],
)
def test_a_faulty_triangle_is_refused(rows, columns, said):
    with pytest.raises(ValueError, match=said):
        fns.SparseTriangle(torch.tensor(rows), torch.tensor(columns), torch.ones(3))


def test_ic0_equals_the_matrix_on_its_pattern():
    A = diffusion(np.exp(noise(7, 8)))
    A = sp.csr_array(A + 0.01 * A @ A)
    L = sp.tril(A, format="csr")
    assert factor_without_fill(L.indptr.astype(np.int64), L.indices.astype(np.int64), L.data)
    assert abs((L @ L.T - A).multiply(A != 0)).max() < 1e-12 < abs(L @ L.T - A).max()
    assert not factor_without_fill(np.array([0, 1, 3]), np.array([0, 0, 1]), np.array([1.0, 2.0, 1.0]))


def test_the_transition_of_fns_2025_is_three_convolutions_over_frequency():
    torch.manual_seed(0)
    corrector, A = Fns2025(4), as_operator(diffusion(np.exp(noise(9, 11)))).in_precision(torch.float32)
    for network in corrector.kernel_networks:
        torch.nn.init.normal_(network[-1].bias, std=10)
    picture, x = picture_of(A, row_sizes(A, "")), torch.randn(1, 20, 24)
    spectrum = torch.fft.fft2(x)[None]
    for kernels in corrector.kernels(picture):
        spectrum = torch.conv2d(torch.nn.functional.pad(spectrum, (1,) * 4, "circular"), kernels[0].flip(2, 3))
    ours = torch.fft.fft2(corrector.transition(picture, (20, 24)) * x)
    assert (ours - spectrum[0]).norm() < 1e-4 * ours.norm()


def table(folder):
    rows = json.loads((folder / "evaluation" / "results.json").read_text())["results"]
    return {row["method"]: row["iterations"] for row in rows}


@pytest.mark.parametrize(("name", "steps"), [("fns_2025", 60), ("deeponet", 150), ("incomplete_cholesky", 40)])
def test_each_halves_its_iterations_in_a_short_training(name, steps, tmp_path):
    size = ["equation.train_sizes=[32]", "equation.n=32", "equation.test_sigma=[2]", "evaluation.maxiter=500"]
    scoring = ["evaluation.enabled=true", "evaluation.controls=[untrained]", "evaluation.max_seconds=null"]
    length = [f"hparams.steps={steps}", f"hparams.validate_every={steps}", "hparams.learning_rate=0.01"]
    train_here(
        tmp_path,
        "equation=diffusion_random",
        f"corrector={name}",
        *size,
        *scoring,
        *length,
        "evaluation.baselines=[ic0]",
    )
    iterations = table(tmp_path)
    assert iterations["trained"] <= min(iterations["untrained"] / 2, 1.2 * iterations["ic0"])


def test_the_comparison_in_its_smoke_form(tmp_path):
    problems = "equation=diffusion_random,convection_variable,helmholtz_heterogeneous"
    small = ["hparams.steps=2", "equation.train_sizes=[16]", "equation.test_sizes=[16,24]", "seed=0", "logger=none"]
    trained = run("train", "experiment=compare", problems, *small, f"hydra.sweep.dir={tmp_path / 'sweep'}")
    assert trained.returncode == 0, trained.stderr
    limits = ["evaluation.systems=1", "evaluation.maxiter=40", f"hydra.run.dir={tmp_path / 'table'}"]
    compared = run("evaluate", f"checkpoint={tmp_path / 'sweep'}", "compare=true", *limits)
    assert compared.returncode == 0 and "not their authors' results" in compared.stdout, compared.stderr
    rows = json.loads((tmp_path / "table" / "comparison.json").read_text())["results"]
    failed = {(row["problem"], row["solver"]) for row in rows if row["failure"]}
    assert len(rows) == 3 * 8 * 2 and ("convection_variable", "incomplete_cholesky") in failed
    assert all(row["iterations"] for row in rows if row["solver"] == "unlearned")
    assert not any(problem == "diffusion_random" for problem, _ in failed)
    assert any(key.startswith("test/table") for key in wandb_run(tmp_path / "table")["history"])
    assert (tmp_path / "table" / "comparison.png").stat().st_size > 5000


def test_the_run_says_when_a_trained_part_adds_nothing(tmp_path, capsys):
    train_here(tmp_path / "idle", "equation=helmholtz", "corrector=analytic", "evaluation.enabled=true")
    assert "Nothing is gained by the smoother (20,044 parameters)" in capsys.readouterr().out
    scoring = ["evaluation.enabled=true", "equation.n=48", "evaluation.maxiter=100"]
    train_here(
        tmp_path / "useful",
        "equation=diffusion_random",
        "init_from=diffusion_2d",
        "hparams.learning_rate=1e-5",
        *scoring,
    )
    iterations = table(tmp_path / "useful")
    assert iterations["trained"] < iterations["no networks"] < iterations["smoother alone"]
    assert "corrector alone" in iterations and "Nothing is gained" not in capsys.readouterr().out


class OwnWaves(fns.Equation):
    def operator(self, n, rng, parameters):
        return waves(smooth_speed((n, n)))


def test_auto_gives_waves_the_current_form_and_a_stored_run_its_own(tmp_path):
    auto = ["equation=photonics", "corrector.form=auto", "corrector.terms=1", "corrector.passes=0"]
    assert (
        Spectral.settings_for(settings_for(*auto)["corrector"], as_operator(waves(smooth_speed((30, 30)))))["form"]
        == "standing_waves"
    )
    assert Spectral.settings_for({}, as_operator(laplacian((9, 9))))["form"] == "multiplier"
    run_with = ["equation=helmholtz_heterogeneous", "equation.train_sizes=[32]"]
    train_here(tmp_path, *run_with, "corrector.form=waves")
    train_here(tmp_path, *run_with, "corrector.form=auto")
    assert contents(tmp_path)["model"]["corrector"]["form"] == "waves"

    def fit(module, steps, **start):
        trainer = Trainer(max_steps=steps, logger=False, enable_checkpointing=False, limit_val_batches=0)
        trainer.fit(module, SystemData(OwnWaves(train_sizes=[30]), 1), **start)
        trainer.save_checkpoint(tmp_path / "own.ckpt")
        return module.model.settings["corrector"]["form"]

    assert fit(FNSModule("none"), 1) == "standing_waves"
    fit(FNSModule("none", {"name": "spectral", "form": "waves"}), 1)
    assert fit(FNSModule("none"), 2, ckpt_path=tmp_path / "own.ckpt") == "waves"
