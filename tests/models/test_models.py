"""Smoothers, correctors, their files, and the shipped weights."""

import itertools
import json
import pickle
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse.linalg as spla
import torch
from runs import ROOT, settings_for
from systems import laplacian, noise

import fns
from fns.equations import build_equation
from fns.equations.base import Case, stream
from fns.errors import InputError
from fns.evaluation.measure import make_problem
from fns.evaluation.report import control
from fns.models.files import SHIPPED, load_model, model_contents, shipped_model
from fns.models.model import Model
from fns.training.settings import build_experiment, fit_to_equation, run_of

# One needs files, one is a mixture of the rest, and two have no grid.
OTHERS = ("dataset", "matrices", "diffusion_mixed", "stokes", "maxwell")


def group(name):
    return sorted(path.stem for path in (ROOT / "conf" / name).glob("*.yaml") if path.stem not in OTHERS)


CONSTANT = ["poisson", "anisotropy", "anisotropy_rotated", "convection_diffusion", "convection_dominated", "helmholtz"]
THREE_D = ["poisson", "helmholtz", "diffusion_random", "helmholtz_heterogeneous"]


def expect_refusal(equation, dim, smoother, corrector):
    is_complex, is_periodic = equation in ("helmholtz_heterogeneous", "photonics"), equation == "diffusion_periodic"
    return (
        (smoother in ("krylov", "conv", "stencil_conv") and (dim == 3 or is_complex or equation == "elasticity"))
        or (corrector in ("fns_2025", "deeponet") and (dim == 3 or equation == "elasticity"))
        or (corrector == "incomplete_cholesky" and (is_complex or equation.startswith(("convection", "helmholtz"))))
        or (corrector == "paper" and (dim == 3 or equation not in CONSTANT))
        or (corrector == "multigrid" and (is_complex or is_periodic))
        or (corrector == "merged_cells" and not (equation.startswith("diffusion") or equation == "poisson"))
        or (equation == "convection_dominated" and smoother in ("jacobi", "chebyshev", "gauss_seidel"))
    )


@pytest.mark.parametrize(
    ("equation", "dim"), [*((name, 2) for name in group("equation")), *((name, 3) for name in THREE_D)]
)
def test_every_combination_runs_with_all_gradients_or_is_refused(equation, dim):
    base = settings_for(
        "hparams=smoke", f"equation={equation}", f"equation.dim={dim}", "equation.n=12", "equation.train_sizes=[12]"
    )
    for smoother, corrector in itertools.product(group("smoother"), group("corrector")):
        settings = {
            **json.loads(json.dumps(base)),
            "smoother": base["smoother"] if smoother == base["smoother"]["name"] else {"name": smoother},
            "corrector": base["corrector"] if corrector == "spectral" else {"name": corrector},
        }
        if expect_refusal(equation, dim, smoother, corrector):
            with pytest.raises(InputError, match=r"[Uu]se "):
                build_experiment(settings)
            continue
        experiment = build_experiment(settings)
        A, f = experiment.equation.sample("train", 12, stream("train", 0))
        loss = A.residual(experiment.model.setup(A).apply(f), f).abs().square().sum()
        assert loss.isfinite(), (smoother, corrector)
        if loss.requires_grad:
            loss.backward()
        for name, parameter in experiment.model.named_parameters():
            assert parameter.grad.isfinite().all() and parameter.grad.any(), (smoother, corrector, name)


@pytest.mark.parametrize(
    "equation",
    [
        "anisotropy_rotated",
        "convection_dominated",
        "helmholtz",
        "diffusion_random",
        "convection_variable",
        "helmholtz_heterogeneous",
        "helmholtz_heterogeneous corrector.passes=3",
        "helmholtz_heterogeneous corrector.form=standing_waves corrector.passes=3",
        "helmholtz_heterogeneous corrector.form=standing_waves corrector.passes=2 equation.acoustic=1",
        "helmholtz_heterogeneous corrector.form=standing_waves corrector.passes=2 equation.acoustic=1 equation.dim=3",
        "helmholtz_heterogeneous corrector.form=standing_waves corrector.passes=2 corrector.reduction=0.5",
        "diffusion_rough corrector=merged_cells",
    ],
)
def test_training_form_equals_solving_form_and_has_correct_gradients(equation):
    experiment = build_experiment(settings_for("hparams=smoke", *f"equation={equation}".split()))
    model = experiment.model.double()
    A, f = experiment.equation.sample("train", 40, stream("train", 1))

    def loss():
        return A.residual(model.setup(A).apply(f), f).abs().square().sum()

    value = loss()
    gradients = torch.autograd.grad(value, list(model.parameters()))
    with torch.no_grad():
        assert float(loss()) == pytest.approx(float(value), rel=1e-7)
        directions = [torch.from_numpy(np.asarray(noise(*p.shape))) for p in model.parameters()]
        values = []
        for step in (1e-7, -2e-7):
            for parameter, direction in zip(model.parameters(), directions, strict=True):
                parameter += step * direction
            values.append(float(loss()))
    slope = sum(float((g * d).sum()) for g, d in zip(gradients, directions, strict=True))
    assert (values[0] - values[1]) / 2e-7 == pytest.approx(slope, rel=2e-3)


@pytest.mark.parametrize("name", CONSTANT)
def test_analytic_is_exact_on_constant_stencils(name):
    equation = build_equation({"name": name, "n": 64})
    problem = make_problem(equation, equation.cases()[-1], 0)
    result = fns.solve(problem.A, problem.b, grid=problem.grid, rtol=1e-9)
    expected = spla.spsolve(problem.A, problem.b)
    assert result.iterations <= 2
    np.testing.assert_allclose(result.x, expected, atol=1e-7 * np.abs(expected).max())


@pytest.mark.parametrize(
    ("model", "equation", "case", "most"),
    [
        ("diffusion_2d", {"name": "diffusion_random"}, Case("", 64, {"sigma": 2}), 8),
        ("diffusion_3d", {"name": "diffusion_random", "dim": 3}, Case("", 32, {"sigma": 1}), 12),
        ("cells_2d", {"name": "diffusion_mixed"}, Case("", 64, {"kind": "sides"}), 7),
        ("cells_3d", {"name": "diffusion_mixed", "dim": 3}, Case("", 24, {"kind": "masked"}), 7),
        ("jumps", {"name": "diffusion_jumps"}, Case("", 64, {"pattern": "blocks"}), 25),
        ("anisotropy", {"name": "anisotropy_variable"}, Case("", 64, {"xi": 1e-2}), 40),
        ("convection", {"name": "convection_variable"}, Case("", 64, {"epsilon": 1e-4, "wind": "recirculating"}), 40),
        ("helmholtz_2d", {"name": "helmholtz_heterogeneous"}, Case("", 128), 20),
        ("helmholtz_3d", {"name": "helmholtz_heterogeneous", "dim": 3}, Case("", 32), 20),
    ],
)
def test_the_shipped_model_beats_analytic(model, equation, case, most):
    problem = make_problem(build_equation(equation), case, 0)
    result = fns.solve(problem.A, problem.b, model=model)
    unlearned = fns.solve(problem.A, problem.b, model=control(shipped_model(model), "analytic"), check=False)
    assert result.method.startswith(f"learned ({model})") and "then" not in result.method
    assert problem.residual(result.x) <= 1e-6 and result.iterations <= most and result.iterations < unlearned.iterations


def test_auto_moves_on_when_a_model_stalls(monkeypatch):
    broken = shipped_model("helmholtz_3d").untrained()
    broken.corrector.form.constants["sponge"].data.fill_(torch.nan)
    monkeypatch.setattr("fns.models.methods.learned.shipped_model", lambda name: broken)
    problem = make_problem(build_equation({"name": "helmholtz_heterogeneous", "dim": 3}), Case("", 20), 0)
    result = fns.solve(problem.A, problem.b, fallback=False)
    assert "learned" in result.method and "; then " in result.method and problem.residual(result.x) <= 1e-6
    assert np.isfinite(result.residuals).all()


def test_shipped_weights_are_small_and_come_from_their_experiments():
    files = list(SHIPPED.glob("*.json"))
    assert (
        len(files) == len(list((ROOT / "conf" / "experiment").glob("model_*")))
        and sum(file.stat().st_size for file in files) < 5e6
    )
    for file in files:
        run, settings = load_model(file)[1]["run"], settings_for(f"experiment=model_{file.stem}")
        fit_to_equation(settings)
        assert run_of(run) == run_of(settings)


class Payload:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


@pytest.mark.filterwarnings("ignore:Detected pickle protocol")
def test_bad_checkpoints_are_refused_and_run_no_code(tmp_path):
    path = tmp_path / "model.ckpt"
    torch.save(model_contents(Model({"name": "jacobi"}, {"name": "paper", "n": 16})), path)
    whole, good = path.read_bytes(), torch.load(path, weights_only=True)
    with pytest.raises(ValueError, match="serves only the 15×15 grid"):
        fns.Solver(laplacian((9, 9)), model=path)
    for write, cause in [
        (lambda: path.write_bytes(whole[:-100]), "truncated"),
        (lambda: path.write_bytes(pickle.dumps(Payload(tmp_path / "ran"))), "not an fns checkpoint"),
        (lambda: torch.save({"state_dict": {}}, path), "not an fns checkpoint"),
        (lambda: torch.save({**good, "format_version": 99}, path), "upgrade"),
        (lambda: torch.save({**good, "weights": {}}, path), "do not fit"),
        (
            lambda: torch.save({**good, "model": {**good["model"], "smoother": {"name": "os.system"}}}, path),
            "unknown smoother",
        ),
    ]:
        write()
        with pytest.raises(ValueError, match=cause):
            load_model(path)
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize(
    "keys", [["equation=stokes"], ["equation=maxwell"], ["equation=maxwell", "equation.kinds=[survey]"]]
)
def test_staggered_equations_train_the_graph_network(keys):
    experiment = build_experiment(settings_for("hparams=smoke", *keys))
    A, f = experiment.equation.sample("train", 8, stream("train", 0))
    A.residual(experiment.model.setup(A).apply(f), f).abs().square().sum().backward()
    assert experiment.model.corrector.name == "graph"
    assert all(own.grad.isfinite().all() and own.grad.any() for own in experiment.model.parameters())
