"""Sharing cores and GPUs among jobs that run side by side."""

import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import torch
from filelock import FileLock, Timeout

from fns.errors import require
from fns.kernels.threads import usable_cores
from fns.registry import require_choice, require_count


def check_trainer(options: dict[str, Any], batch_size: int) -> None:
    require_choice("trainer.accelerator", options["accelerator"], ("cpu", "gpu", "auto"))
    for key in ("devices", "nodes", *(["threads"] if options["threads"] is not None else [])):
        require_count(f"trainer.{key}", options[key], 1, 4096)
    if options["accelerator"] == "auto":
        options["accelerator"] = "gpu" if torch.cuda.is_available() else "cpu"
    require(
        options["accelerator"] == "cpu" or torch.cuda.device_count() >= options["devices"],
        f"trainer.devices={options['devices']} needs that many CUDA GPUs, and torch sees "
        f"{torch.cuda.device_count()}; use trainer=cpu",
    )
    ranks = options["devices"] * options["nodes"]
    require(batch_size % ranks == 0, f"hparams.batch_size={batch_size} must be a multiple of the {ranks} ranks")


@contextmanager
def share_of_cores(options: dict[str, Any], parallel_jobs: int) -> Iterator[None]:
    before = torch.get_num_threads()
    share = min(max(usable_cores() // (parallel_jobs * options["devices"]), 1), before)
    torch.set_num_threads(options["threads"] or share)
    try:
        yield
    finally:
        torch.set_num_threads(before)


@contextmanager
def claim_slot(folder: Path, slots: int) -> Iterator[int]:
    """Wait for an index below `slots` that no other running job holds. The lock dies with its process."""
    while True:
        for slot in range(slots):
            lock = FileLock(folder / f".gpu{slot}.lock")
            with suppress(Timeout):
                lock.acquire(blocking=False)
            if lock.is_locked:
                try:
                    yield slot
                finally:
                    lock.release()
                return
        time.sleep(1)
