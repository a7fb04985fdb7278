"""A batch gives what its systems give one at a time, however it is loaded and in whatever precision."""

import numpy as np
import pytest
import torch
from lightning import Callback, Trainer
from runs import contents, settings_for, train_here
from systems import DISC, diffusion, laplacian, masked, noise
from torch.utils.data import DataLoader

import fns
from fns.errors import InputError
from fns.models.adapters import is_linear
from fns.models.model import Model
from fns.operators.graph import GraphOperator
from fns.structure.layout import as_operator
from fns.training import FNSModule, SystemData, resources
from fns.training.batch import Batch
from fns.training.metric import iterations_needed
from fns.training.settings import build_experiment
from fns.training.unrolled import length, unroll

pytestmark = pytest.mark.filterwarnings("ignore:.*(many workers|LeafSpec|val_dataloader)")
QUIET = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False, "limit_val_batches": 0}


def loss_and_gradient(model, stacks):
    model.zero_grad()
    loss = sum(length(unroll(A, model.setup(A).apply, f, 2, "fgmres")[1]).log().sum() for A, f, *_ in stacks)
    loss.backward()
    return loss, torch.cat([weight.grad.flatten() for weight in model.parameters()])


def assert_batching_changes_nothing(model, systems):
    together, alone = (loss_and_gradient(model, stacks) for stacks in (Batch(systems).stacks, systems))
    assert float(together[0].detach()) == pytest.approx(float(alone[0].detach()), rel=1e-4, abs=1e-4)
    assert (together[1] - alone[1]).norm() <= 1e-3 * alone[1].norm()


@pytest.mark.parametrize(
    "overrides",
    [
        *(f"equation=diffusion_random corrector={name}" for name in ("spectral", "unet", "fno", "graph")),
        *(f"equation=diffusion_jumps corrector={name}" for name in ("fns_2025", "deeponet", "incomplete_cholesky")),
        *(f"equation=helmholtz_heterogeneous corrector={name}" for name in ("spectral", "unet")),
        "equation=diffusion_jumps corrector=multigrid smoother=krylov",
        "equation=anisotropy_variable",
        "equation=convection_variable",
        "equation=diffusion_mixed",
        "equation=photonics",
        "equation=stokes",
    ],
)
def test_loss_and_gradient_are_those_of_the_systems_alone(overrides):
    experiment = build_experiment(settings_for(*overrides.split(), "equation.train_sizes=[24]"))
    rng = np.random.default_rng(0)
    assert_batching_changes_nothing(experiment.model, [experiment.equation.sample("train", 24, rng) for _ in range(6)])


def graphs():
    matrices = [masked(laplacian((90, 90)), DISC)[:size, :size] for size in (50, 80, 30)]
    return [(GraphOperator.of(A), torch.tensor(noise(1, A.shape[0]))) for A in matrices]


def test_graphs_of_different_sizes_are_joined():
    assert len(Batch(graphs()).stacks) == 1 and [A.unknowns for A, _ in Batch(graphs()).systems] == [50, 80, 30]
    assert_batching_changes_nothing(Model("jacobi", "graph"), graphs())


@pytest.mark.parametrize("declared", [False, True])
def test_a_corrector_that_expects_one_system_gets_one(declared):
    class Single(fns.Corrector):
        needs_grid, batched = False, declared

        def __init__(self):
            super().__init__()
            self.gain = torch.nn.Parameter(torch.tensor(0.5))

        def setup(self, A, smoother):
            assert A.diagonal.shape == (1, *A.grid) and A.edges.rows.max() == A.unknowns - 1
            return lambda r: self.gain * r / A.diagonal

    for systems in (graphs(), SystemData("diffusion_random", train_sizes=[16]).training_batch(0).systems):
        assert_batching_changes_nothing(Model("jacobi", Single()), systems)


def test_validation_counts_the_iterations_of_a_solve():
    experiment = build_experiment(settings_for("equation=diffusion_jumps", "equation.train_sizes=[32]"))
    batch, model = SystemData(experiment.equation).training_batch(0), experiment.model.eval()
    counted = iterations_needed(model, *batch.stacks[0][:2], experiment.hparams)
    for (A, f), metric in zip(batch.systems, counted, strict=True):
        history = fns.solve(A.tocsr(), f.flatten(), model=model, accelerate="cg", rtol=1e-8).residuals
        assert [metric] == pytest.approx(iterations_needed(model, A, f, experiment.hparams), abs=0.01)
        assert abs(metric - np.argmax(np.array(history) <= 1e-6)) < 3


class Record(Callback):
    def __init__(self):
        self.sums = []

    def on_train_batch_start(self, trainer, module, batch, index):
        self.sums.append(float(batch.systems[0][1].sum()))


@pytest.mark.parametrize("loader", ["own", "persistent", "spawned"])
def test_workers_give_the_same_batches(loader):
    def recorded(workers):
        kind = _WithLoader if workers and loader != "own" else SystemData
        data = kind("poisson", steps_per_epoch=3, train_sizes=[16], num_workers=workers)
        data.options = {"persistent_workers": True, "multiprocessing_context": "spawn" if loader == "spawned" else None}
        Trainer(max_steps=7, callbacks=(record := Record()), **QUIET).fit(FNSModule(), data)
        return record.sums

    assert recorded(2) == recorded(0) and len(set(recorded(0))) == 7


class _WithLoader(SystemData):
    def train_dataloader(self):
        return DataLoader(super().train_dataloader().dataset, batch_size=None, num_workers=1, **self.options)


def test_workers_resume_and_share_out_as_one_process_does(tmp_path):
    same = ["equation=diffusion_random", "hparams.schedule=constant", "hparams.k_end=2", "hparams.precision=64"]
    train_here(tmp_path / "plain", *same)
    train_here(tmp_path / "start", *same, "hparams.steps=4", "+trainer.num_workers=2")
    ranks = ["trainer=ddp", "trainer.devices=[0,1]", "+trainer.strategy=ddp_find_unused_parameters_true"]
    train_here(tmp_path / "end", f"resume={tmp_path / 'start'}", "hparams.steps=6", "+trainer.num_workers=1", *ranks)
    ended, plain = (contents(tmp_path / name)["weights"] for name in ("end", "plain"))
    torch.testing.assert_close(ended, plain, rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize("options", [{"batch_size": 3, "collate_fn": list}, {"batch_size": None}])
def test_a_loader_of_ones_own_matrices_trains(options):
    pairs = [(diffusion(np.exp(noise(9, 9 + k % 2, seed=k))), noise(9 * (9 + k % 2))) for k in range(6)]
    module = FNSModule(corrector="unet", accelerate="fgmres", learning_rate=0.01)
    before = module.model.corrector.project.weight.clone()
    Trainer(max_steps=3, **QUIET).fit(module, DataLoader(pairs, **options))
    assert not torch.equal(before, module.model.corrector.project.weight)
    with pytest.raises(InputError, match="pairs"):
        Trainer(max_steps=1, **QUIET).fit(module, DataLoader(range(9), batch_size=3))


@pytest.mark.parametrize("compiled", [False, "eager"])
def test_mixed_precision_reaches_the_network_and_not_the_iteration(compiled):
    seen = set()

    class Network(torch.nn.Conv2d):
        def forward(self, r):
            e = super().forward(r)
            seen.add((len(r), e.dtype, torch.compiler.is_compiling()))
            return e

    def loss(A, f, u):
        assert u.dtype == (u @ u).dtype == torch.float32
        return length(A.residual(u, f))

    module = FNSModule(corrector=Network(1, 1, 3, padding=1), precision=32, loss=loss, compile=compiled)
    Trainer(max_steps=2, precision="bf16-mixed", **QUIET).fit(
        module, SystemData("diffusion_random", 16, train_sizes=[16])
    )
    assert seen == {(16, torch.bfloat16, bool(compiled))} and "forward" not in vars(module.model.corrector.network)


@pytest.mark.parametrize(
    "overrides",
    [
        *(f"equation=diffusion_random corrector={name}" for name in ("spectral", "unet", "fno", "graph")),
        *(f"equation=diffusion_random corrector={name}" for name in ("fns_2025", "deeponet", "incomplete_cholesky")),
        "equation=helmholtz",
        "equation=helmholtz_heterogeneous corrector=unet",
    ],
)
def test_shipped_parts_train_in_mixed_precision(overrides, tmp_path):
    mixed = train_here(tmp_path / "mixed", *overrides.split(), "+trainer.precision=bf16-mixed")
    assert mixed == pytest.approx(train_here(tmp_path / "plain", *overrides.split()), rel=0.3)


@pytest.mark.parametrize("bits", [torch.float16, torch.bfloat16])
def test_rounding_as_in_tf32_is_told_from_an_activation(bits):
    A = as_operator(laplacian((20, 20)))
    for activation, linear in ((lambda x: x, True), (torch.tanh, False), (lambda x: x + 0.05 * x.relu(), False)):
        assert is_linear(lambda r, act=activation: A.apply(act(r).to(bits).double()), A) == linear


def test_a_callback_from_the_configuration_runs(tmp_path):
    stop = "{_target_:lightning.pytorch.callbacks.EarlyStopping,monitor:val/iterations,stopping_threshold:1e9}"
    train_here(tmp_path, f"+trainer.callbacks=[{stop}]", "trainer.devices=auto", "+trainer.matmul_precision=high")
    assert contents(tmp_path)["training"]["step"] == 2 and torch.get_float32_matmul_precision() == "highest"


def test_default_batch_sizes_suit_any_number_of_ranks(tmp_path, monkeypatch):
    sizes = []
    monkeypatch.setattr(
        "fns.training.ranks.launch", lambda settings, *_: sizes.append(settings["hparams"]["batch_size"])
    )
    train_here(tmp_path, "trainer.devices=3")
    monkeypatch.setattr(SystemData, "share", (0, 3))
    assert sizes == [3] and len(next(iter(SystemData("poisson", train_sizes=[8]).train_dataloader())).systems) == 2


def test_parallel_jobs_get_different_gpus(tmp_path, monkeypatch):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 5)
    first, second = ({"accelerator": "gpu", "devices": devices, "nodes": 1} for devices in (2, "auto"))
    resources.settle_devices(second, parallel_jobs=2)
    with resources.own_gpus(first, tmp_path, 2), resources.own_gpus(second, tmp_path, 2):
        assert (first["devices"], second["devices"]) == ([0, 1], [2, 3])


@pytest.mark.parametrize(
    "overrides",
    ["equation=diffusion_mixed corrector=multigrid smoother=krylov", "equation=stokes smoother=jacobi"],
)
def test_a_refusal_comes_first_and_its_advice_works(overrides, tmp_path):
    with pytest.raises(InputError) as refusal:
        train_here(tmp_path, *overrides.split())
    assert not list(tmp_path.iterdir())
    for k, advice in enumerate(str(refusal.value).rpartition("; use ")[2].split(" or ")):
        changed = dict(override.split("=") for override in f"{overrides} {advice}".split())
        train_here(tmp_path / str(k), *map("=".join, changed.items()), "hparams.steps=2")


def test_a_network_for_one_grid_is_told_which_sizes_to_set(tmp_path, monkeypatch):
    monkeypatch.setattr(fns.registry, "_registered", {})

    @fns.register
    class Dense(fns.Corrector):
        name = "dense"

        def __init__(self):
            super().__init__()
            self.layer = torch.nn.Linear(225, 225, bias=False)

        def setup(self, A, smoother):
            return lambda r: self.layer(r.flatten(1)).view_as(r)

    run = ["corrector=analytic", "corrector.name=dense", "evaluation.enabled=true"]
    with pytest.raises(InputError, match=r"equation.train_sizes=\[16\] equation.n=16"):
        train_here(tmp_path, *run, "equation.n=32")
    assert not list(tmp_path.iterdir())
