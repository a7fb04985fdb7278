"""What clusters and Windows do to a run, with their environments imitated on this machine."""

import os
import signal
import subprocess
import sys
import time

import psutil
import pytest
import torch
from runs import QUIET, ROOT, command, contents, free_port, loopback, run, settings_for, train_here

from fns.training import tracking
from fns.training.stopping import StopOnSignal

SLURM = {"SLURM_JOB_ID": "7", "SLURM_JOB_NAME": "job", "SLURM_PROCID": "0", "SLURM_LOCALID": "0", "SLURM_NODEID": "0"}


def test_torchrun_inside_a_slurm_job(tmp_path):
    launch = [
        "-m",
        "torch.distributed.run",
        "--nproc-per-node=2",
        "--master-addr=127.0.0.1",
        f"--master-port={free_port()}",
    ]
    options = ["trainer=ddp", "trainer.accelerator=cpu", f"hydra.run.dir={tmp_path / 'ranks'}"]
    environment = {**os.environ, **SLURM, "SLURM_NTASKS": "1", "GLOO_SOCKET_IFNAME": loopback()}
    arguments = [sys.executable, *launch, ROOT / "train.py", *QUIET, *options]
    output = subprocess.check_output(arguments, env=environment, stderr=subprocess.STDOUT, text=True, timeout=400)
    train_here(tmp_path / "single")
    assert output.count("Checkpoint:") == 1 and "GLOBAL_RANK: 1, MEMBER: 2/2" in output
    torch.testing.assert_close(contents(tmp_path / "ranks")["weights"], contents(tmp_path / "single")["weights"])


def test_a_time_out_that_sigterm_follows_at_once_is_still_requeued(tmp_path, monkeypatch):
    class Requeued(Exception):
        pass

    def requeue(number, frame):
        raise Requeued

    def both_signals(self, *arguments, end=StopOnSignal.on_train_batch_end):
        for number in (signal.SIGUSR2, signal.SIGTERM):
            self._note(number, None)
        end(self, *arguments)

    # submitit requeues on the first, and lets the job run on after the second.
    handlers = {signal.SIGUSR2: requeue, signal.SIGTERM: lambda *_: None}
    monkeypatch.setattr(signal, "getsignal", lambda number: handlers.get(number, signal.SIG_DFL))
    monkeypatch.setattr(signal, "signal", lambda *_: None)
    monkeypatch.setattr(StopOnSignal, "on_train_batch_end", both_signals)
    monkeypatch.setenv("SUBMITIT_EXECUTOR", "slurm")
    with pytest.raises(Requeued):
        train_here(tmp_path)
    assert contents(tmp_path)["training"]["step"] == 1


def test_several_tasks_with_one_device(tmp_path, monkeypatch):
    for key, value in {**SLURM, "SLURM_NTASKS": "4", "ENVIRONMENT": "BATCH"}.items():
        monkeypatch.setenv(key, value)
    train_here(tmp_path / "script")
    assert contents(tmp_path / "script")["training"]["finished"]
    monkeypatch.setenv("SLURM_STEP_ID", "0")
    with pytest.raises(ValueError, match="4 tasks"):
        train_here(tmp_path / "srun")


def test_the_slurm_launcher_does_not_train_on_the_login_node(tmp_path):
    outcome = run("train", *QUIET, "launcher=slurm", cwd=tmp_path)
    assert outcome.returncode != 0 and "-m" in outcome.stderr and not list(tmp_path.rglob("*.ckpt"))


def test_wandbs_own_settings_count(tmp_path, monkeypatch):
    for key in ("WANDB_MODE", "NETRC", "WANDB_BASE_URL", "WANDB_DIR", "WANDB_CONFIG_DIR"):
        monkeypatch.delenv(key, raising=False)
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.chdir(tmp_path)
    assert tracking.choose_mode("auto") == "offline"
    (tmp_path / "_netrc").write_text(f"machine api.wandb.ai\n  login user\n  password {'0' * 40}\n")
    assert tracking.choose_mode("auto") == "online"
    (tmp_path / "wandb").mkdir()
    (tmp_path / "wandb" / "settings").write_text("[default]\nmode = offline\n")  # what `wandb offline` writes
    assert tracking.choose_mode("auto") == "offline"


def test_output_in_a_legacy_code_page(tmp_path):
    options = ["evaluation.enabled=true", "equation.test_xi=[0.1]", f"hydra.run.dir={tmp_path}"]
    outcome = subprocess.run(
        command("train", *QUIET, *options), env={**os.environ, "PYTHONIOENCODING": "cp1252"}, capture_output=True
    )
    assert outcome.returncode == 0 and b"=0.1" in outcome.stdout and (tmp_path / "evaluation" / "results.json").exists()


def test_ranks_run_behind_a_launcher_of_their_own_and_stop_when_orphaned(tmp_path):
    # A Windows venv's python.exe starts the real interpreter as its child, as this script does.
    (shim := tmp_path / "python").write_text(f'#!/bin/sh\n"{sys.executable}" "$@"\nexit $?\n')
    shim.chmod(0o755)
    code = f"import sys; from fns.commands.train import main; sys.executable = {str(shim)!r}; main()"
    options = ["trainer=ddp", "trainer.accelerator=cpu", "hparams.steps=1000000", "hparams.validate_every=20"]
    launcher = subprocess.Popen(
        [sys.executable, "-c", code, *QUIET, *options, f"hydra.run.dir={tmp_path}"],
        env={**os.environ, "GLOO_SOCKET_IFNAME": loopback()},
    )
    deadline = time.monotonic() + 300
    while not (tmp_path / "checkpoints" / "best.ckpt").exists():
        assert launcher.poll() is None and time.monotonic() < deadline
        time.sleep(0.05)
    ranks = psutil.Process(launcher.pid).children(recursive=True)
    launcher.kill()
    launcher.wait()
    while any(rank.is_running() and rank.status() != psutil.STATUS_ZOMBIE for rank in ranks):
        assert time.monotonic() < deadline
        time.sleep(0.05)
    assert contents(tmp_path)["training"]["step"] >= 20


def test_explain_names_the_file_behind_each_value(tmp_path):
    output = run("train", "explain=true", "equation=diffusion_random", "hparams=smoke", "seed=3", cwd=tmp_path).stdout
    origin = {words[0]: " ".join(words[2:]) for line in output.splitlines() if len(words := line.split()) > 2}
    assert origin["seed"] == "the command line" and origin["hparams.clip"] == "train.yaml"
    assert origin["hparams.steps"] == "hparams/smoke.yaml"
    assert origin["hparams.learning_rate"] == "equation/diffusion_random.yaml"
    assert origin["smoother.omega"] == "equation/diffusion_random.yaml (recipe.omega)"
    assert not list(tmp_path.rglob("*.ckpt"))


def test_recipe_keys_still_reach_their_settings():
    settings = settings_for("recipe.steps=7", "recipe.k_end=5", "hparams.k_end=3", "recipe.omega=0.5")
    assert (settings["hparams"]["steps"], settings["hparams"]["k_end"], settings["smoother"]["omega"]) == (7, 3, 0.5)
