"""Ordinary networks as Φ and H, with a loss, an optimiser and a schedule of one's own."""

import functools
import pickle

import numpy as np
import pytest
import torch
from runs import contents, train_here
from systems import blobs, diffusion, noise, residual, smooth_speed, upwind, waves
from test_lightning import small, trainer_in
from torch import nn

import fns
from fns.training import FNSModule, Loss, SystemData

pytestmark = pytest.mark.filterwarnings("ignore:.*(many workers|LeafSpec|logger configured|exists and is not empty)")
A, B = diffusion(np.exp(blobs((20, 24)) / 2)), noise(480)


class Ordinary(fns.Corrector):
    """With BatchNorm, Dropout, a complex weight, and no cast."""

    name = "ordinary"

    def __init__(self, width=4):
        super().__init__()
        layers = nn.Conv2d(1, width, 3, padding=1), nn.BatchNorm2d(width), nn.Dropout(0.2), nn.Conv2d(width, 1, 1)
        self.layers, self.gain = nn.Sequential(*layers), nn.Parameter(torch.tensor(0.02 + 0.01j))

    def setup(self, A, smoother):
        return lambda r: torch.fft.ifft2(self.gain * torch.fft.fft2(self.layers(r[:, None])[:, 0])) / A.diagonal


class Energy(Loss):
    def forward(self, A, f, u):
        return (u * (A.apply(u) / 2 - f)).flatten(1).sum(1)


def history(model):
    return fns.solve(A, B, model=model, maxiter=8, check=False).residuals


@pytest.mark.parametrize("precision", ["32-true", "64-true"])
def test_an_ordinary_network_from_a_script(precision, tmp_path):
    module, trainer = FNSModule(corrector=Ordinary(width=3)), trainer_in(tmp_path, max_epochs=1, precision=precision)
    trainer.fit(module, small("diffusion_random"))
    corrector, path = module.model.corrector, trainer.checkpoint_callback.best_model_path
    assert corrector.gain != 0.02 + 0.01j and corrector.layers[1].num_batches_tracked > 0
    assert corrector.gain.dtype == (torch.complex128 if precision == "64-true" else torch.complex64)
    again = FNSModule.load_from_checkpoint(path)
    assert history(module) == history(module) == history(path) == history(again) and module.training
    assert pickle.loads(pickle.dumps(fns.Solver(A, model=module))).solve(B).residuals[:8] == history(module)[:8]


@pytest.mark.parametrize("precision", ["32-true", "64-true"])
def test_an_ordinary_network_from_the_config_and_resumed(precision, tmp_path):
    own = [
        "equation=diffusion_random",
        "corrector=analytic",
        "corrector.name=ordinary",
        f"+corrector.module={__name__}",
    ]
    own += [f"+trainer.precision={precision}", "hparams.schedule={name:StepLR,step_size:2}"]
    train_here(tmp_path, *own, "evaluation.enabled=true")
    best = tmp_path / "checkpoints" / "best.ckpt"
    assert history(best) == history(best) == history(tmp_path / "weights.json")
    assert history(best) == history(FNSModule.load_from_checkpoint(best))
    train_here(tmp_path / "half", *own, "hparams.steps=4", "hparams.k_end=2")
    train_here(tmp_path / "rest", f"resume={tmp_path / 'half'}", "hparams.steps=6")
    train_here(tmp_path / "whole", *own, "hparams.k_end=2")
    rest, whole = (contents(tmp_path / name)["weights"] for name in ("rest", "whole"))
    torch.testing.assert_close(rest, whole, rtol=0, atol=0)


class Shifted(fns.Equation):
    def operator(self, n, rng, parameters):
        return diffusion(np.exp(rng.normal(size=(n - 1, n - 1)) / 4))


def test_modules_that_only_have_a_forward(tmp_path):
    def parts():
        network = nn.Sequential(nn.Conv2d(1, 4, 3, padding=1), nn.Tanh(), nn.Conv2d(4, 1, 1))
        return {"corrector": network, "smoother": nn.Conv2d(1, 1, 3, padding=1, bias=False)}

    torch.manual_seed(0)
    module, trainer = FNSModule(**parts(), accelerate="fgmres"), trainer_in(tmp_path, max_epochs=1)
    trainer.fit(module, SystemData(Shifted(train_sizes=[12]), steps_per_epoch=3))
    path = trainer.checkpoint_callback.best_model_path
    with pytest.raises(ValueError, match="load_from_checkpoint"):
        history(path)
    assert history(FNSModule.load_from_checkpoint(path, **parts())) == history(module)


def test_linearity_is_tested_unless_it_is_declared():
    wind, u = upwind((20, 24), 1), noise(480)
    for matrix in (A, wind):
        with pytest.raises(ValueError, match="not linear"):
            fns.Solver(matrix, model=FNSModule(corrector=nn.Tanh())).aspreconditioner()
    linear = FNSModule(smoother=nn.Tanh(), corrector=nn.Conv2d(1, 1, 3, padding=1, bias=False))
    M = fns.Solver(wind, model=linear).aspreconditioner()
    np.testing.assert_allclose(M @ (u - 2 * B[::-1]), M @ u - 2 * (M @ B[::-1]), atol=1e-5)
    assert u @ (M @ B[::-1]) == pytest.approx(M.rmatvec(u) @ B[::-1], rel=1e-4)


@pytest.mark.parametrize("accelerate", ["none", "cg", "fgmres"])
def test_forward_is_the_solvers_iterate(accelerate):
    module = FNSModule("jacobi", "analytic", post_smooth=True, accelerate=accelerate)
    steady = diffusion(np.ones((20, 24)))
    expected = fns.solve(steady, B, model=module, accelerate=accelerate, maxiter=1, check=False).x
    np.testing.assert_allclose(module(steady, B), expected, atol=1e-4)
    assert residual(A, module(A, B, iterations=12), B) < 1e-3
    assert FNSModule(corrector=Ordinary())(A, np.stack([B, B])[:1]).requires_grad


class Rates(FNSModule):
    def on_train_batch_end(self, *_):
        self.rates = [*getattr(self, "rates", []), float(self.trainer.callback_metrics["train/learning_rate"])]


class OwnOptimiser(Rates):
    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 0.125)


def test_a_loss_an_optimiser_and_a_schedule_from_python(tmp_path):
    seen = []

    def loss(A, f, u):
        seen.append(u.requires_grad)
        return A.residual(u, f).abs().sum()

    halving = functools.partial(torch.optim.lr_scheduler.ExponentialLR, gamma=0.5)
    module = Rates(loss=loss, optimizer=lambda weights: torch.optim.SGD(weights, 0.125), schedule=halving)
    (trainer := trainer_in(tmp_path, max_epochs=1)).fit(module, small())
    assert seen == [True] * 3 and module.rates == [0.125, 0.0625, 0.03125]
    assert history(trainer.checkpoint_callback.best_model_path) == history(module)
    trainer_in(tmp_path, max_epochs=1).fit(module := OwnOptimiser(), small())
    assert module.rates == [0.125] * 3


def test_a_loss_an_optimiser_and_clipping_from_the_config(tmp_path):
    own = [f"hparams.loss={{_target_:{__name__}.Energy}}", "hparams.optimizer={name:SGD,momentum:0.5}"]
    for name, more in (("free", []), ("clipped", ["+trainer.gradient_clip_val=1e-9"])):
        train_here(tmp_path / name, "equation=poisson", *own, *more)
    free, clipped = (contents(tmp_path / name) for name in ("free", "clipped"))
    assert free["training"]["optimizer"]["param_groups"][0]["momentum"] == 0.5
    assert clipped["weights"]["corrector.form.offset"] == -3 != free["weights"]["corrector.form.offset"]


@pytest.mark.parametrize("corrector", ["unet", "fno", "graph"])
@pytest.mark.parametrize(
    "equation", ["diffusion_random equation.dim=3 equation.train_sizes=[8]", "helmholtz_heterogeneous"]
)
def test_reference_networks_train_and_are_linear(corrector, equation, tmp_path):
    train_here(tmp_path, *f"equation={equation}".split(), f"corrector={corrector}")
    matrix = waves(smooth_speed((21, 30))) if "helmholtz" in equation else upwind((7, 9, 10), 1)
    M, u, v = fns.Solver(matrix, model=tmp_path).aspreconditioner(), noise(630), noise(630, seed=1)
    assert np.linalg.norm(M @ (u - 2 * v) - M @ u + 2 * (M @ v)) < 1e-4 * np.linalg.norm(M @ u)


@pytest.mark.parametrize(
    "parts", ["equation=helmholtz", "corrector=paper", "equation=diffusion_random", "equation=photonics"]
)
def test_built_in_parts_train_in_double_precision(parts, tmp_path):
    train_here(tmp_path, parts, "+trainer.precision=64-true", "equation.train_sizes=[48]", "hparams.steps=2")
    assert {weights.dtype for weights in contents(tmp_path)["weights"].values()} == {torch.float64}
