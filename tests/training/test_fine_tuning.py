"""Fine-tuning on a sequence. The clock is replaced by a count of iterations, so that nothing here is timed."""

import logging
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse as sp
import torch
from systems import laplacian, noise, residual, smooth_speed, waves

import fns
from fns.commands.fine_tune import main
from fns.models.files import load_model, model_contents, shipped_model, write_checkpoint
from fns.training import fine_tune, fine_tuning

SEQUENCE = [waves(smooth_speed((40, 44)) ** (1 + step / 50)) for step in range(6)]
B = noise(40 * 44)


@pytest.fixture(autouse=True)
def counting_clock(monkeypatch):
    """A solve takes a millisecond per iteration, and a training step one second."""
    now = SimpleNamespace(solving=0.0, training=0.0)

    def solve(*arguments, **keywords):
        result = fns.solve(*arguments, **keywords)
        now.solving += result.iterations / 1000
        return result

    def monotonic():
        now.training += 1
        return now.training

    monkeypatch.setattr(fine_tuning, "solve", solve)
    monkeypatch.setattr(fine_tuning, "time", SimpleNamespace(perf_counter=lambda: now.solving, monotonic=monotonic))


@pytest.fixture
def poor_model(tmp_path):
    shipped = shipped_model("helmholtz_2d")
    model = shipped.with_corrector({**shipped.settings["corrector"], "passes": 1}, False)
    model.corrector.form.constants["log_causes"].data += 3.5
    write_checkpoint(tmp_path / "poor.ckpt", model_contents(model))
    return tmp_path / "poor.ckpt"


def test_a_gain_is_measured_written_and_paid_back(poor_model, tmp_path):
    state, level = torch.get_rng_state(), logging.getLogger("lightning.pytorch").level
    outcome = fine_tune(SEQUENCE, tmp_path / "new" / "tuned.ckpt", [B] * 6, model=poor_model, minutes=0.6)
    counts = [np.mean([fns.solve(A, B, model=m).iterations for A in SEQUENCE[4:]]) for m in (poor_model, outcome.model)]
    assert outcome.improved and outcome.held_out == 2 and list(outcome.iterations) == counts
    assert outcome.gain == pytest.approx(counts[0] / counts[1]) and outcome.gain > 1.2
    saved = (counts[0] - counts[1]) / 1000
    assert outcome.solves_to_pay_back == pytest.approx(outcome.training_seconds / saved, abs=1)
    assert residual(SEQUENCE[-1], fns.solve(SEQUENCE[-1], B, model=outcome.model).x, B) <= 1e-6
    assert torch.equal(state, torch.get_rng_state()) and level == logging.getLogger("lightning.pytorch").level


def test_held_out_systems_do_not_reach_the_weights(poor_model, tmp_path):
    for name, last in (("a", SEQUENCE[4:]), ("b", SEQUENCE[:2])):
        fine_tune([*SEQUENCE[:4], *last], tmp_path / f"{name}.ckpt", model=poor_model, minutes=0.4)
    torch.testing.assert_close(*(load_model(tmp_path / f"{name}.ckpt")[1]["weights"] for name in "ab"), rtol=0, atol=0)


def test_without_a_gain_the_old_model_and_file_stay(tmp_path):
    (output := tmp_path / "tuned.ckpt").write_text("earlier")
    before = {name: value.clone() for name, value in shipped_model("helmholtz_2d").state_dict().items()}
    outcome = fine_tune(SEQUENCE, output, minutes=0.01, rtol=0.9)
    assert not outcome.improved and outcome.model == "auto" and outcome.solves_to_pay_back is None
    assert output.read_text() == "earlier" and "nothing was written" in str(outcome)
    torch.testing.assert_close(shipped_model("helmholtz_2d").state_dict(), before, rtol=0, atol=0)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"matrices": SEQUENCE[:1]}, "two or more"),
        ({"matrices": SEQUENCE[0]}, "two or more"),
        ({"right_hand_sides": [B]}, "6 matrices and 1 right"),
        ({"right_hand_sides": [B] * 5 + [B[1:]]}, "system 6: b has shape"),
        ({"output": "tuned.json"}, "ending in .ckpt"),
        ({"minutes": 0}, "minutes"),
        ({"model": "unlearned"}, "no weights to tune"),
        ({"matrices": [laplacian((40, 44)), *SEQUENCE]}, "complex Helmholtz"),
    ],
)
def test_bad_input_is_refused_before_training(changes, message, tmp_path, monkeypatch):
    monkeypatch.setattr(fine_tuning, "_train", None)
    with pytest.raises(ValueError, match=message):
        fine_tune(**{"matrices": SEQUENCE, "output": tmp_path / "tuned.ckpt", **changes})


def test_command(poor_model, tmp_path, capsys):
    for step, A in zip((1, 2, 3, 9, 10, 11), SEQUENCE, strict=True):
        sp.save_npz(tmp_path / f"step{step}.npz", A)
    np.save(tmp_path / "b.npy", B)
    files, output = sorted(map(str, tmp_path.glob("step*"))), tmp_path / "tuned.ckpt"
    options = ["-o", str(output), "--model", str(poor_model), "--minutes", "0.4", "--rhs", str(tmp_path / "b.npy")]
    assert main([*files, *options]) == 0
    latest = np.mean([fns.solve(A, B, model=output).iterations for A in SEQUENCE[4:]])
    assert f"({latest:.1f} iterations) after" in capsys.readouterr().out
    assert main([*files[:1], *options]) == 2 and "two or more" in capsys.readouterr().err
