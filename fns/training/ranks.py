"""Starting one process per device for distributed training.

Lightning's own launcher runs the whole command line again in each rank, which inside a sweep repeats every job.
These ranks read one job's resolved settings instead.
"""

import json
import os
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

from lightning.pytorch.plugins.environments import (
    ClusterEnvironment,
    LightningEnvironment,
    SLURMEnvironment,
    TorchElasticEnvironment,
)

from fns.errors import InputError, require
from fns.training.resources import device_count
from fns.training.stopping import Interrupted

LAUNCHED = "FNS_LAUNCHED"
_GRACE_SECONDS = 30


def world_size(options: dict[str, Any]) -> int:
    return device_count(options) * options["nodes"]


def _slurm_tasks() -> int:
    """Return how many processes srun started. A batch script sees the job's count of tasks, but is a single process."""
    in_script = os.environ.get("ENVIRONMENT") == "BATCH" and "SLURM_STEP_ID" not in os.environ
    return 1 if in_script or "SLURM_PROCID" not in os.environ else int(os.environ.get("SLURM_NTASKS", 1))


def external_rank() -> int | None:
    """This process's rank, if torchrun, srun or `launch` started one process per device. The innermost one counts."""
    if "LOCAL_RANK" in os.environ:
        return int(os.environ.get("RANK", os.environ["LOCAL_RANK"]))
    return int(os.environ["SLURM_PROCID"]) if _slurm_tasks() > 1 else None


def agree_with_launcher(options: dict[str, Any]) -> None:
    """Take the number of ranks from torchrun, and refuse one that srun's contradicts."""
    if TorchElasticEnvironment.detect():
        if device_count(options) != (local := int(os.environ["LOCAL_WORLD_SIZE"])):
            options["devices"] = local
        options["nodes"] = int(os.environ["WORLD_SIZE"]) // local
    elif "LOCAL_RANK" not in os.environ and (tasks := _slurm_tasks()) > 1:
        require(
            tasks == world_size(options),
            f"Slurm has {tasks} tasks, but trainer.devices × trainer.nodes is {world_size(options)}; set "
            f"trainer=ddp with devices and nodes that multiply to {tasks}, or ask for one task (--ntasks=1)",
        )


class _Alone(LightningEnvironment):
    """One process, whatever the variables of a surrounding job say."""

    def local_rank(self) -> int:
        return 0

    def node_rank(self) -> int:
        return 0


def cluster_environment(distributed: bool) -> ClusterEnvironment:
    if not distributed:
        return _Alone()
    if "LOCAL_RANK" in os.environ:
        return TorchElasticEnvironment() if TorchElasticEnvironment.detect() else LightningEnvironment()
    # Requeueing is submitit's job; Lightning's would write a checkpoint of its own.
    return SLURMEnvironment(auto_requeue=False)


def _free_port() -> int:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def launch(settings: dict[str, Any], folder: Path, job: dict[str, Any]) -> None:
    """Run this node's ranks to the end, passing signals on to them."""
    devices, nodes = device_count(settings["trainer"]), settings["trainer"]["nodes"]
    require(
        nodes == 1 or {"MASTER_ADDR", "MASTER_PORT", "NODE_RANK"} <= set(os.environ),
        "with trainer.nodes above 1, set MASTER_ADDR, MASTER_PORT and NODE_RANK on each node, or start with srun",
    )
    shared = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(_free_port()), "NODE_RANK": "0"} if nodes == 1 else {}
    shared = {
        key: value
        for key, value in {**os.environ, **shared}.items()
        if key not in ("SLURM_NTASKS", "SUBMITIT_EXECUTOR")
    }
    shared |= {"WORLD_SIZE": str(devices * nodes), LAUNCHED: "1"}
    command = [sys.executable, "-m", "fns.training.run", json.dumps([settings, str(folder), job])]
    first = int(shared["NODE_RANK"]) * devices
    ranks = [
        subprocess.Popen(
            command, stdin=subprocess.PIPE, env={**shared, "LOCAL_RANK": str(rank), "RANK": str(first + rank)}
        )
        for rank in range(devices)
    ]

    def forward(number: int, _: object) -> None:
        for process in ranks:
            process.send_signal(number)

    previous = {number: signal.signal(number, forward) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        deadline = float("inf")
        while any([process.poll() is None for process in ranks]) and time.monotonic() < deadline:
            if any(process.returncode for process in ranks):  # the others would wait for the lost rank for ever
                deadline = min(deadline, time.monotonic() + _GRACE_SECONDS)
            time.sleep(0.1)
    finally:
        for process in ranks:
            process.kill()
            process.communicate()
        for number, handler in previous.items():
            signal.signal(number, handler)
    codes = [process.wait() for process in ranks]
    if stopped := {128 + signal.SIGINT, 128 + signal.SIGTERM}.intersection(codes):
        raise Interrupted(stopped.pop())
    if any(codes):
        raise InputError(f"distributed training failed with exit codes {codes}; the ranks' messages are above")
