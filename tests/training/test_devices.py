"""Whole solves and training steps on a stand-in device give the CPU's results and keep their data there."""

import itertools

import numpy as np
import pytest
import torch
from lightning import Callback, Trainer
from lightning.pytorch.accelerators import CPUAccelerator
from lightning.pytorch.strategies import SingleDeviceStrategy
from runs import settings_for
from stand_in import DEVICE, OnDevice, stand_in
from systems import blobs, diffusion, laplacian, noise, residual, smooth_speed, upwind, waves

import fns
from fns.equations import build_equation
from fns.equations.base import Case
from fns.evaluation.scores import CONTROL_ON_CPU, scalar_scores
from fns.kernels.triangular import solve_triangle
from fns.operators.operator import Operator
from fns.preconditioners.multigrid.halving import coarsen_by_operator
from fns.structure.layout import as_operator
from fns.training import FNSModule, SystemData
from fns.training.checkpoints import MODULE_HPARAMS
from fns.training.settings import build_experiment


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


@pytest.mark.parametrize("equation", ["diffusion_random", "diffusion_jumps"])
@pytest.mark.parametrize(("dim", "n"), [(2, 64), (3, 14)])
def test_the_control_is_nearly_as_strong_as_on_the_cpu(equation, dim, n):
    family = build_equation({"name": equation, "dim": dim, "n": n})
    for case in family.cases():
        A, f = family.test_system(case, 0)
        on_cpu = fns.solve(A.tocsr(), f.flatten(), model="unlearned", fallback=False).iterations
        with stand_in():
            result = fns.solve(
                as_stencil(A.tocsr(), lambda planes: planes.to(DEVICE)), f[0], model="unlearned", fallback=False
            )
        assert result.iterations <= 2 * on_cpu and residual(A.tocsr(), result.x, f) <= 1e-6


def test_the_gain_is_over_the_faster_control():
    seconds = {"trained": 1.0, "unlearned": 4.0, CONTROL_ON_CPU: 0.5}
    rows = [
        {"case": "a", "n": 8, "method": k, "status": "converged", "iterations": 3, "seconds": v}
        for k, v in seconds.items()
    ]
    scores = scalar_scores(rows)
    assert (scores["test/gain"], scores["test/a_n8/control_on_cpu"]) == (0.5, 1)


@pytest.mark.parametrize("grid", [(9, 12), (8, 7), (5, 6, 7)])
@pytest.mark.parametrize("hermitian", [False, True])
def test_coarse_operators_are_the_same_by_probing(grid, hermitian):
    build = diffusion if hermitian else lambda a: upwind(grid, 0.3) + diffusion(a)
    A = Operator.stack([as_operator(build(np.exp(noise(*grid, seed=k) / 2)), grid) for k in range(3)])
    with stand_in():
        ours = coarsen_by_operator(A.to(DEVICE), hermitian, fixed_order=True).operator.coefficients.cpu()
    torch.testing.assert_close(ours, coarsen_by_operator(A, hermitian, fixed_order=True).operator.coefficients)


class _Accelerator(CPUAccelerator):
    def setup_device(self, device):
        pass


def fit(settings, batch_size, *callbacks, **options):
    """Two steps with the settings of `train.py`. Returns the last loss."""
    experiment, quiet = build_experiment(settings), {"logger": False, "enable_checkpointing": False}
    hparams = {key: getattr(experiment.hparams, key) for key in MODULE_HPARAMS}
    trainer = Trainer(max_steps=2, callbacks=list(callbacks), limit_val_batches=0, **quiet, **options)
    trainer.fit(FNSModule(**experiment.model.settings, **hparams), SystemData(settings["equation"], batch_size))
    return float(trainer.callback_metrics["train/loss"])


def counted_step(settings, batch_size):
    """The loss, the operations and the copies to the host of the second step, from its transfer to the device on."""

    class Count(Callback):
        def on_train_batch_end(self, *_):
            steps.append((transfers.operations, list(transfers.sizes)))
            transfers.operations = 0
            transfers.sizes.clear()

    with stand_in() as transfers:
        steps, strategy = [], SingleDeviceStrategy(DEVICE, accelerator=_Accelerator())
        return fit(settings, batch_size, Count(), strategy=strategy), *steps[1]


@pytest.mark.filterwarnings("ignore:.*(many workers|LeafSpec)")
@pytest.mark.parametrize(
    "overrides",
    [
        "equation=anisotropy smoother=chebyshev",
        "equation=helmholtz",
        "equation=convection_dominated smoother=stencil_conv",
        "equation=convection_variable",
        "equation=anisotropy_variable",
        "equation=stokes",
        "equation=diffusion_random corrector=fns_2025",
        "equation=diffusion_random corrector=deeponet",
    ],
)
def test_training_steps_agree_with_the_cpu(overrides):
    settings = settings_for(*overrides.split(), "hparams=smoke")
    loss, _, copies = counted_step(settings, 2)
    assert loss == pytest.approx(fit(settings, 2, accelerator="cpu"), rel=1e-2, abs=1e-3)
    assert len(copies) <= 10 and max(copies) < 10


@pytest.mark.filterwarnings("ignore:.*(many workers|LeafSpec)")
@pytest.mark.parametrize(
    ("equation", "corrector"),
    [
        *itertools.product(["diffusion_random"], ["spectral", "unet", "fno", "graph"]),
        *itertools.product(["helmholtz_heterogeneous"], ["spectral", "unet"]),
    ],
)
def test_a_batch_takes_no_more_operations_than_one_system(equation, corrector):
    settings = settings_for(f"equation={equation}", f"corrector={corrector}", "equation.train_sizes=[64]")
    (_, for_one, _), (_, for_sixteen, copies) = (counted_step(settings, size) for size in (1, 16))
    assert for_sixteen <= 1.25 * for_one and len(copies) <= 10 and max(copies) <= 32


@pytest.mark.gpu
@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA GPU")
class TestOnARealGpu:
    @pytest.mark.parametrize("name", SYSTEMS)
    def test_solves(self, name):
        matrix = SYSTEMS[name]()
        b = matrix @ noise(matrix.shape[0])
        x = fns.solve(as_stencil(matrix, torch.Tensor.cuda), torch.tensor(b).cuda(), fallback=False).x
        assert x.is_cuda and residual(matrix, x.cpu(), b) <= 1e-6

    @pytest.mark.parametrize("precision", ["32-true", "bf16-mixed", "16-mixed"])
    @pytest.mark.parametrize("corrector", ["spectral", "unet", "fno", "graph"])
    def test_training_agrees_with_the_cpu(self, corrector, precision):
        settings = settings_for("equation=diffusion_random", f"corrector={corrector}", "hparams=smoke")
        loss = fit(settings, 4, accelerator="gpu", devices=1, precision=precision)
        assert loss == pytest.approx(fit(settings, 4, accelerator="cpu"), abs=0.5)
