"""`FNSModule` and `SystemData` under a plain Trainer, and parts of a user's own."""

from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
import torch
from lightning import Callback, Trainer
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from runs import contents, train_here
from systems import diffusion, laplacian, noise, residual

import fns
from fns.training import FNSModule, SystemData

pytestmark = pytest.mark.filterwarnings("ignore:.*(many workers|LeafSpec|logger configured|exists and is not empty)")


def trainer_in(folder, *callbacks, **options):
    quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False, "accelerator": "cpu"}
    return Trainer(default_root_dir=folder, callbacks=list(callbacks), **quiet, **options)


def small(equation="anisotropy", **options):
    return SystemData(
        equation, **{"steps_per_epoch": 3, "validation_systems": 2, "train_sizes": [16], "n": 16, **options}
    )


class Seen(Callback):
    def __init__(self):
        self.sums = []

    def on_train_batch_start(self, trainer, module, batch, index):
        self.sums.append(float(batch.systems[0][1].sum()))


@pytest.mark.parametrize(("equation", "form"), [("anisotropy", "multiplier"), ("diffusion_random", "windows")])
def test_the_usual_life_of_a_module(equation, form, tmp_path):
    seen, best, data = Seen(), ModelCheckpoint(monitor="val/iterations"), small(equation)
    trainer = trainer_in(tmp_path, seen, best, EarlyStopping("val/iterations"), max_epochs=3)
    trainer.fit(FNSModule(), data)
    assert len(set(seen.sums)) == 9

    module = FNSModule.load_from_checkpoint(best.best_model_path)
    assert module.model.settings["corrector"]["form"] == form
    assert trainer.validate(module, data, verbose=False)[0]["val/iterations"] == pytest.approx(best.best_model_score)
    assert trainer.test(module, data, verbose=False)[0]["test/iterations"] > 0
    A, b = diffusion(np.exp(0.1 * noise(20, 21))), noise(420)
    assert residual(A, fns.solve(A, b, model=best.best_model_path).x, b) <= 1e-6
    train_here(tmp_path / "more", f"resume='{best.best_model_path}'", "hparams.steps=11")
    assert contents(tmp_path / "more")["training"]["step"] == 11


def test_early_stopping_stops(tmp_path):
    trainer = trainer_in(tmp_path, EarlyStopping("val/iterations", patience=1, min_delta=1e9), max_epochs=9)
    trainer.fit(FNSModule(), small())
    assert trainer.current_epoch == 2


def test_resuming_with_lightning_ends_with_the_same_weights(tmp_path):
    modules = [FNSModule("conv", steps=9) for _ in range(3)]
    trainer_in(tmp_path / "whole", max_epochs=3).fit(modules[0], small(running_steps=4))
    (first := trainer_in(tmp_path / "parts", max_epochs=1)).fit(modules[1], small(running_steps=4))
    path = first.checkpoint_callback.best_model_path
    trainer_in(tmp_path / "parts", max_epochs=3).fit(
        modules[2], small(running_steps=4), ckpt_path=path, weights_only=True
    )
    torch.testing.assert_close(modules[2].state_dict(), modules[0].state_dict(), rtol=0, atol=0)


@pytest.mark.parametrize(
    "path", [*sorted((Path(__file__).parents[1] / "stored").glob("*.ckpt")), "diffusion_2d"], ids=str
)
def test_every_stored_format_opens_as_a_module(path):
    expected = fns.models.files.load_model(fns.models.files.find_model(path))[0]
    torch.testing.assert_close(FNSModule.load_from_checkpoint(path).model.state_dict(), expected.state_dict())


@fns.register
class ShiftedMatrix(fns.Equation):
    name = "shifted_matrix"

    def draw(self, n, rng):
        return {"shift": rng.uniform(1, 2)}

    def operator(self, n, rng, parameters):
        return laplacian((n - 1, n - 1)) + parameters["shift"] * sp.eye_array((n - 1) ** 2)


@fns.register
class Gain(fns.Corrector):
    name = "gain"

    def __init__(self):
        super().__init__()
        self.gain = torch.nn.Parameter(torch.tensor(0.1))

    def setup(self, A, smoother):
        return lambda r: self.gain * r / A.diagonal


def test_minimal_subclasses_train_and_solve(tmp_path):
    module, data = FNSModule(corrector="gain"), small("shifted_matrix")
    trainer = trainer_in(tmp_path, max_epochs=1)
    trainer.fit(module, data)
    assert module.model.corrector.gain != 0.1 and trainer.test(module, data, verbose=False)[0]["test/iterations"] < 30
    result = fns.solve(laplacian((9, 9)), np.ones(81), model=trainer.checkpoint_callback.best_model_path)
    assert result.method.startswith("gain from")


def test_bad_registrations_are_refused():
    for part, cause in [
        (int, "subclass"),
        (type("Nameless", (fns.Smoother,), {}), "needs a name"),
        (type("Thief", (fns.Smoother,), {"name": "jacobi"}), "taken"),
        (type("Other", (fns.Corrector,), {"name": "gain"}), "taken"),
        (type("Empty", (fns.Equation,), {"name": "empty"}), "method operator"),
    ]:
        with pytest.raises((TypeError, ValueError), match=cause):
            fns.register(part)
