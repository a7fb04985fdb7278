"""Running the commands, and reading what they leave behind."""

import json
import socket
import struct
import subprocess
import sys
from pathlib import Path

import torch
from hydra import compose, initialize_config_dir
from wandb.proto import wandb_internal_pb2

from fns.commands import CONFIG_FOLDER
from fns.commands.config import resolve
from fns.training.run import train

ROOT = Path(__file__).parents[1]
QUIET = ["hparams=smoke", "logger=none", "trainer.progress_bar=false", "evaluation.enabled=false"]


def settings_for(*overrides):
    with initialize_config_dir(CONFIG_FOLDER, version_base="1.3"):
        return resolve(compose("train", list(overrides)), overrides)


def train_here(folder, *overrides):
    """Train in this process; returns the validation metric."""
    job = {"name": "test", "group": None, "overrides": list(overrides), "parallel_jobs": 1}
    return train(settings_for(*QUIET, *overrides), folder, job)


def command(script, *arguments):
    return [sys.executable, str(ROOT / f"{script}.py"), *map(str, arguments)]


def run(script, *arguments, **options):
    return subprocess.run(command(script, *arguments), capture_output=True, text=True, timeout=400, **options)


def contents(folder, name="last"):
    return torch.load(folder / "checkpoints" / f"{name}.ckpt", weights_only=True)


def wandb_records(path):
    """A 7-byte header, then 32 KiB blocks of chunks; a record is one whole chunk or ends with a last one."""
    data, position, pending = path.read_bytes(), 7, b""
    while position + 7 <= len(data):
        if (left := -position % 32768) and left < 7:
            position += left
            continue
        _, length, kind = struct.unpack_from("<IHB", data, position)
        pending += data[position + 7 : position + 7 + length]
        position += 7 + length
        if kind in (1, 4):
            yield wandb_internal_pb2.Record.FromString(pending)
            pending = b""


def wandb_run(folder):
    (path,) = folder.glob("wandb/offline-run-*/*.wandb")
    records = list(wandb_records(path))
    run = next(record.run for record in records if record.HasField("run"))
    history = {}
    for item in (item for record in records for item in record.history.item):
        history.setdefault(item.key or ".".join(item.nested_key), []).append(json.loads(item.value_json))
    return {
        "run": run,
        "config": {item.key: json.loads(item.value_json) for item in run.config.update},
        "history": history,
        "artifacts": [record.artifact.type for record in records if record.HasField("artifact")],
        "files": path.parent / "files",
    }


def loopback():
    return next(name for _, name in socket.if_nameindex() if name.startswith("lo"))


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]
