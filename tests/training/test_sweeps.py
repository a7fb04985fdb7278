"""Multirun, launchers, distributed training and W&B."""

import csv
import json
import os
import socket
import subprocess

import pytest
import torch
from runs import QUIET, command, contents, free_port, loopback, run, train_here, wandb_run

from fns.commands import dashboard
from fns.training import dashboard as definition
from fns.training.resources import claim_slot

LAUNCHERS = pytest.mark.parametrize("launcher", [[], ["launcher=joblib"]], ids=["serial", "joblib"])


def summary(folder):
    return list(csv.DictReader((folder / "summary.csv").read_text().splitlines()))


@LAUNCHERS
def test_each_job_of_a_sweep_has_its_own_wandb_run(launcher, tmp_path):
    outcome = run(
        "train",
        "-m",
        "hparams=smoke",
        "equation=poisson,helmholtz",
        "seed=0,1",
        *launcher,
        f"hydra.sweep.dir={tmp_path}",
    )
    assert outcome.returncode == 0, outcome.stderr
    runs = [wandb_run(tmp_path / str(job)) for job in range(4)]
    assert [(r["config"]["equation"]["name"], r["config"]["seed"]) for r in runs] == [
        ("poisson", 0),
        ("poisson", 1),
        ("helmholtz", 0),
        ("helmholtz", 1),
    ]
    assert len({r["run"].run_id for r in runs}) == 4 and {r["run"].run_group for r in runs} == {tmp_path.name}
    for logged, row in zip(runs, summary(tmp_path), strict=True):
        history = logged["history"]
        assert logged["run"].display_name == row["overrides"] and f"seed={logged['config']['seed']}" in row["overrides"]
        assert "git_commit" in logged["config"] and "model" in logged["artifacts"] and definition.STEP in history
        assert all(len(history[name]) == 6 for name in definition.TRAINING_METRICS)
        assert min(history[definition.VALIDATION_METRIC]) == pytest.approx(float(row["val/iterations"]), rel=1e-3)
        for key in (*definition.IMAGES[:2], definition.TABLE):
            assert (logged["files"] / history[f"{key}.path"][0]).stat().st_size > 0
        assert (row["equation"], int(row["seed"])) == (logged["config"]["equation"]["name"], logged["config"]["seed"])
        scores = {name: float(value) for name, value in row.items() if name.startswith("test/") and value}
        assert scores and all(history[name] == [pytest.approx(value, rel=1e-3)] for name, value in scores.items())
    assert (tmp_path / "summary.png").exists()
    means = list(csv.DictReader((tmp_path / "summary_over_seeds.csv").read_text().splitlines()))
    both = [float(row["val/iterations"]) for row in summary(tmp_path)[:2]]
    assert [(row["equation"], row["seeds"]) for row in means] == [("poisson", "2"), ("helmholtz", "2")]
    assert float(means[0]["val/iterations"]) == pytest.approx(sum(both) / 2, rel=1e-3)


@LAUNCHERS
def test_a_failed_job_does_not_stop_the_others(launcher, tmp_path):
    sweep = ["equation=convection_dominated,poisson", "smoother=jacobi,conv"]
    outcome = run("train", "-m", *QUIET, *sweep, *launcher, f"hydra.sweep.dir={tmp_path}")
    assert outcome.returncode != 0 and "1 job(s)" in outcome.stderr
    assert [row["status"].split(":")[0] for row in summary(tmp_path)] == ["failed", "finished", "finished", "finished"]


def test_optuna_search_minimises_the_validation_metric(tmp_path):
    outcome = run("train", "-m", "experiment=search", *QUIET, "hydra.sweeper.n_trials=3", f"hydra.sweep.dir={tmp_path}")
    assert outcome.returncode == 0, outcome.stderr
    best = min(json.loads(path.read_text())["val/iterations"] for path in tmp_path.glob("*/result.json"))
    assert f"best_value: {best}" in (tmp_path / "optimization_results.yaml").read_text()


def test_ddp_in_a_sweep_runs_each_job_once_and_matches_one_process(tmp_path):
    options = [
        "trainer=ddp",
        "trainer.accelerator=cpu",
        "logger=wandb",
        "seed=0,1",
        f"hydra.sweep.dir={tmp_path / 'sweep'}",
    ]
    outcome = run("train", "-m", *QUIET, *options, cwd=tmp_path, env={**os.environ, "GLOO_SOCKET_IFNAME": loopback()})
    assert outcome.returncode == 0, outcome.stderr
    assert (
        len(list(tmp_path.rglob("last.ckpt")))
        == len(list(tmp_path.rglob("*.wandb")))
        == outcome.stdout.count("Checkpoint:")
        == 2
    )
    metric = train_here(tmp_path / "single", "seed=1", "logger=wandb")
    torch.testing.assert_close(contents(tmp_path / "sweep" / "1")["weights"], contents(tmp_path / "single")["weights"])
    assert contents(tmp_path / "sweep" / "1")["training"]["best"] == pytest.approx(metric, rel=1e-4)
    two, one = (
        wandb_run(folder)["history"]["train/loss"] for folder in (tmp_path / "sweep" / "1", tmp_path / "single")
    )
    assert two == pytest.approx(one, rel=1e-4)


def test_two_nodes_over_loopback(tmp_path):
    shared = {
        **os.environ,
        "MASTER_ADDR": "127.0.0.1",
        "MASTER_PORT": str(free_port()),
        "GLOO_SOCKET_IFNAME": loopback(),
    }
    nodes = [
        subprocess.Popen(
            command("train", *QUIET, "trainer.nodes=2", f"hydra.run.dir={tmp_path / node}"),
            env={**shared, "NODE_RANK": node},
        )
        for node in "01"
    ]
    assert [node.wait(300) for node in nodes] == [0, 0] and not (tmp_path / "1" / "checkpoints").exists()
    train_here(tmp_path / "single")
    torch.testing.assert_close(contents(tmp_path / "0")["weights"], contents(tmp_path / "single")["weights"])


@pytest.mark.parametrize(
    ("key", "stored", "said"),
    [("0" * 40, "", "not reachable"), ("short", "", "refused"), (" padded ", "", "refused"), ("", "short", "refused")],
)
def test_wandb_falls_back_to_offline(key, stored, said, tmp_path):
    with socket.socket() as closed:  # bound but not listening, so every connection is refused
        closed.bind(("127.0.0.1", 0))
        environment = {
            **os.environ,
            "WANDB_BASE_URL": f"http://127.0.0.1:{closed.getsockname()[1]}",
            **({"WANDB_API_KEY": key} if key else {}),
            "NETRC": str(tmp_path / "netrc"),
        }
        if stored:
            (tmp_path / "netrc").write_text(f"machine 127.0.0.1:{closed.getsockname()[1]} login me password {stored}")
        del environment["WANDB_MODE"]
        outcome = run("train", *QUIET, "logger=wandb", "logger.timeout=2", f"hydra.run.dir={tmp_path}", env=environment)
    assert outcome.returncode == 0 and said in outcome.stdout, outcome.stderr
    assert len(wandb_run(tmp_path)["history"]["train/loss"]) == 6


def test_running_jobs_hold_different_gpu_slots(tmp_path):
    with claim_slot(tmp_path, 2) as first:
        with claim_slot(tmp_path, 2) as second:
            assert {first, second} == {0, 1}
        with claim_slot(tmp_path, 2) as third:
            assert third == second


def test_dashboard_serialises_every_metric_and_is_what_gets_saved(monkeypatch, capsys):
    saved = []

    def save(workspace):
        saved.append(workspace._to_model().spec.model_dump_json())
        return type("Saved", (), {"url": "published"})

    monkeypatch.setattr("wandb_workspaces.workspaces.Workspace.save", save)
    monkeypatch.setattr(dashboard, "is_logged_in", lambda: True)
    dashboard.main(["team"])
    assert "published" in capsys.readouterr().out
    assert all(
        name in saved[0]
        for name in (
            *definition.TRAINING_METRICS,
            *definition.IMAGES,
            definition.VALIDATION_METRIC,
            definition.TABLE,
            *definition.OVERALL,
        )
    )
