"""Runs that are stopped, killed or requeued end where an uninterrupted one does."""

import os
import signal
import subprocess
import time

import psutil
import pytest
import torch
from runs import QUIET, command, contents, train_here, wandb_run

from fns.errors import InputError
from fns.models.files import load_model
from fns.training.checkpoints import SafeCheckpoints

LONG = ["smoother=conv", "hparams.steps=300", "hparams.validate_every=25", "hparams.k_end=3", "hparams.running_steps=7"]


@pytest.fixture(scope="module")
def uninterrupted(tmp_path_factory):
    folder = tmp_path_factory.mktemp("uninterrupted")
    train_here(folder, *LONG)
    return contents(folder)["weights"]


def wait_for_checkpoint(folder, process):
    deadline = time.monotonic() + 300
    while not (folder / "checkpoints" / "last.ckpt").exists():
        assert process.poll() is None and time.monotonic() < deadline
        time.sleep(0.01)


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT, signal.SIGKILL], ids=lambda number: number.name)
def test_resumed_run_ends_with_the_same_weights(number, uninterrupted, tmp_path):
    first, second = tmp_path / "first", tmp_path / "second"
    process = subprocess.Popen(command("train", *QUIET, *LONG, "logger=wandb", f"hydra.run.dir={first}"))
    wait_for_checkpoint(first, process)
    process.send_signal(number)
    assert process.wait(120) == (-number if number == signal.SIGKILL else 128 + number)
    stopped = contents(first)["training"]
    assert 0 < stopped["step"] < 300

    train_here(second, f"resume={first}", "logger=wandb")
    torch.testing.assert_close(contents(second)["weights"], uninterrupted, rtol=0, atol=0)
    logged = wandb_run(second)
    assert logged["run"].resumed and min(logged["history"]["_step"]) > stopped["step"]
    assert (
        logged["run"].run_id == stopped["wandb_id"] and min(logged["history"]["trainer/global_step"]) > stopped["step"]
    )


def test_submitit_requeues_and_the_job_continues(uninterrupted, tmp_path):
    options = ["launcher=submitit_local", "hydra.launcher.timeout_min=60", f"hydra.sweep.dir={tmp_path}"]
    sweep = subprocess.Popen(command("train", "-m", *QUIET, *LONG, *options, "logger=csv"))
    wait_for_checkpoint(tmp_path / "0", sweep)
    (job,) = (p for p in psutil.Process(sweep.pid).children(recursive=True) if "submitit.core._submit" in p.cmdline())
    os.kill(job.pid, signal.SIGUSR2)
    assert sweep.wait(300) == 0
    assert len(list(tmp_path.glob("0/csv/version_*"))) == 2
    torch.testing.assert_close(contents(tmp_path / "0")["weights"], uninterrupted, rtol=0, atol=0)


def test_starting_a_finished_run_again_loses_nothing(tmp_path):
    train_here(tmp_path)
    before = contents(tmp_path)
    train_here(tmp_path)
    torch.testing.assert_close(contents(tmp_path)["weights"], before["weights"], rtol=0, atol=0)
    torch.testing.assert_close(
        contents(tmp_path)["training"]["optimizer"]["state"], before["training"]["optimizer"]["state"]
    )


def test_resume_refuses_another_model(tmp_path):
    train_here(tmp_path / "a")
    with pytest.raises(InputError, match="keeps its smoother"):
        train_here(tmp_path / "b", f"resume={tmp_path / 'a'}", "smoother=krylov")


def test_a_write_that_fails_half_way_leaves_the_old_checkpoint(tmp_path, monkeypatch):
    train_here(tmp_path)
    path = tmp_path / "checkpoints" / "last.ckpt"
    before = path.read_bytes()

    def fail(_, file):
        file.write(before[:100])
        raise OSError("No space left on device")

    monkeypatch.setattr(torch, "save", fail)
    with pytest.raises(OSError, match="No space"):
        SafeCheckpoints().save_checkpoint(load_model(path)[1], path)
    assert path.read_bytes() == before and len(list(path.parent.iterdir())) == 2
