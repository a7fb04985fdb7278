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

from fns.errors import InputError, require
from fns.training.callbacks import Interrupted
from fns.training.fit import LAUNCHER_PID

_GRACE_SECONDS = 30


def external_rank() -> int | None:
    """This process's rank, if torchrun, srun or `launch` started one process per device."""
    if "LOCAL_RANK" in os.environ:
        return int(os.environ.get("RANK", os.environ["LOCAL_RANK"]))
    return (
        int(os.environ["SLURM_PROCID"])
        if int(os.environ.get("SLURM_NTASKS", 1)) > 1 and "SLURM_PROCID" in os.environ
        else None
    )


def _free_port() -> int:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def launch(settings: dict[str, Any], folder: Path, job: dict[str, Any]) -> None:
    """Run this node's ranks to the end, passing signals on to them."""
    devices, nodes = settings["trainer"]["devices"], settings["trainer"]["nodes"]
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
    shared |= {"WORLD_SIZE": str(devices * nodes), LAUNCHER_PID: str(os.getpid())}
    command = [sys.executable, "-m", "fns.training.run", json.dumps([settings, str(folder), job])]
    first = int(shared["NODE_RANK"]) * devices
    ranks = [
        subprocess.Popen(command, env={**shared, "LOCAL_RANK": str(rank), "RANK": str(first + rank)})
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
        for number, handler in previous.items():
            signal.signal(number, handler)
    codes = [process.wait() for process in ranks]
    if stopped := {128 + signal.SIGINT, 128 + signal.SIGTERM}.intersection(codes):
        raise Interrupted(stopped.pop())
    if any(codes):
        raise InputError(f"distributed training failed with exit codes {codes}; the ranks' messages are above")
