"""Whole solves and training steps on a stand-in device give the CPU's results and keep their data there."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from lightning import Callback, Trainer
from lightning.pytorch.accelerators import CPUAccelerator
from lightning.pytorch.strategies import SingleDeviceStrategy
from stand_in import DEVICE, OnDevice, stand_in
from systems import blobs, diffusion, laplacian, noise, residual, smooth_speed, waves

import fns
from fns.equations import build_equation
from fns.equations.base import Case
from fns.kernels.triangular import solve_triangle
from fns.models.model import Model
from fns.operators.operator import Operator
from fns.reading.layout import as_operator
from fns.training import FNSModule, SystemData
from fns.training.data import stacked


def generated(name, **parameters):
    return build_equation({"name": name}).test_system(Case("", 25, parameters), 0)[0].tocsr()


SYSTEMS = {
    "poisson": lambda: laplacian((24, 26)),
    "neumann": lambda: laplacian((24, 26), "neumann"),
    "rotated": lambda: generated("anisotropy_rotated", theta=0.2),
    "log-normal": lambda: diffusion(np.exp(blobs((24, 26)))),
    "3D": lambda: diffusion(np.exp(blobs((8, 9, 10)))),
    "convection": lambda: generated("convection_variable", epsilon=1e-2, wind="recirculating"),
    "waves": lambda: waves(smooth_speed((24, 26))),
}


def as_stencil(matrix, to_device):
    A = as_operator(matrix)
    planes = A.coefficients[0] if not A.is_constant else A.coefficients.flatten()
    return fns.Stencil(dict(zip(A.offsets, to_device(planes), strict=True)), A.grid, A.periodic)


def test_the_stand_in_catches_what_a_gpu_would():
    with stand_in() as transfers:
        x = torch.ones(5).to(DEVICE)
        with pytest.raises(RuntimeError, match="two devices"):
            x + torch.ones(5)
        with pytest.raises(TypeError):
            x.numpy()
        assert float(x.sum()) == 5 and x.cpu().tolist() == [1] * 5 and transfers.sizes == [1, 5]


@pytest.mark.parametrize("name", SYSTEMS)
def test_iterations_copy_no_grid_to_the_host(name):
    matrix = SYSTEMS[name]()
    b, marks = matrix @ noise(matrix.shape[0]), []
    with stand_in() as transfers:
        solver = fns.Solver(as_stencil(matrix, lambda planes: planes.to(DEVICE)), fallback=False)
        on_device = torch.tensor(b).to(DEVICE)
        solver.solve(on_device, maxiter=1, check=False)  # set-up that waits for the first use
        transfers.sizes.clear()
        result = solver.solve(on_device, callback=marks.append)
        assert isinstance(result.x, OnDevice) and marks and max(transfers.sizes) < 100, result
        x = result.x.cpu()
    assert residual(matrix, x, b) <= 1e-6


@pytest.mark.parametrize("periodic", [False, True])
def test_gauss_seidel_is_the_same_by_wavefronts(periodic):
    entries = {(i, j): noise(5, 6, seed=4 + 3 * i + j) + 9 * (i == j == 0) for i in (-1, 0, 1) for j in (-1, 0, 1)}
    A, r = Operator.from_entries(entries, (5, 6), (periodic,) * 2), torch.tensor(noise(2, 5, 6))
    with stand_in():
        ours = solve_triangle(A.coefficients.to(DEVICE), A.offsets, A.periodic, r.to(DEVICE), (1, -1)).cpu()
    torch.testing.assert_close(ours, solve_triangle(A.coefficients, A.offsets, A.periodic, r, (1, -1)))


def test_a_device_without_double_precision():
    k, b = torch.rand(2, 20, 21, generator=torch.Generator().manual_seed(0))

    def solve(k, b, **options):
        return fns.solve(fns.Stencil({(0, 0): 5 + k, (0, 1): -1, (1, 0): -1}, (20, 21)), b, **options)

    expected = torch.autograd.grad(solve(k.requires_grad_(), b, rtol=1e-5).x.sum(), k)[0]
    with stand_in(has_double=False):
        own = k.detach().to(DEVICE).requires_grad_()
        x = solve(own, b.to(DEVICE), rtol=1e-5).x
        assert isinstance(x, OnDevice) and x.dtype == torch.float32
        gradient = torch.autograd.grad(x.sum(), own)[0].cpu()
        too_tight = solve(own, b.to(DEVICE), rtol=1e-12, check=False)
        assert isinstance(too_tight.x, OnDevice) and too_tight.reason.startswith("precision")
    torch.testing.assert_close(gradient, expected)


class _Accelerator(CPUAccelerator):
    def setup_device(self, device):
        pass


class _CountPerStep(Callback):
    def __init__(self, transfers):
        self.transfers, self.steps = transfers, []

    def on_train_batch_start(self, *_):
        self.transfers.sizes.clear()

    def on_train_batch_end(self, *_):
        self.steps.append(list(self.transfers.sizes))


@pytest.mark.filterwarnings("ignore:.*(many workers|LeafSpec)")
@pytest.mark.parametrize(
    ("equation", "smoother", "accelerate"),
    [
        ("anisotropy", "chebyshev", "none"),
        ("helmholtz", "krylov", "none"),
        ("convection_dominated", "stencil_conv", "none"),
        ("diffusion_random", "jacobi", "cg"),
        ("convection_variable", "gauss_seidel", "fgmres"),
        ("helmholtz_heterogeneous", "none", "fgmres"),
    ],
)
def test_training_steps(equation, smoother, accelerate, monkeypatch, tmp_path):
    def fit(*callbacks, **options):
        module = FNSModule(smoother, post_smooth=accelerate == "cg", accelerate=accelerate, warm_iterations=2)
        quiet = {"logger": False, "enable_checkpointing": False, "enable_model_summary": False, "limit_val_batches": 0}
        trainer = Trainer(max_steps=2, callbacks=list(callbacks), default_root_dir=tmp_path, **quiet, **options)
        trainer.fit(module, SystemData(equation, batch_size=2, train_sizes=[16], n=16))
        return float(trainer.callback_metrics["train/loss"])

    expected = fit(accelerator="cpu")
    with stand_in() as transfers:

        def uncounted_setup(*arguments, setup=Model.setup):
            before = len(transfers.sizes)
            step = setup(*arguments)
            del transfers.sizes[before:]
            return step

        monkeypatch.setattr(Model, "setup", uncounted_setup)
        counter = _CountPerStep(transfers)
        loss = fit(counter, strategy=SingleDeviceStrategy(DEVICE, accelerator=_Accelerator()))
    assert loss == pytest.approx(expected, rel=1e-2, abs=1e-3)
    assert all(0 < len(sizes) <= 5 and max(sizes) < 10 for sizes in counter.steps), counter.steps


def test_systems_on_one_grid_are_batched():
    ((A, f),) = stacked(SystemData("diffusion_random", train_sizes=[16]).training_batch(0).systems)
    model = Model({"name": "jacobi"}, {"name": "spectral", "form": "windows"})
    alone = model.setup(replace(A, coefficients=A.coefficients[2:3])).apply(f[2:3])
    torch.testing.assert_close(model.setup(A).apply(f)[2:3], alone)
