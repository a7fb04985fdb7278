"""The `trainer` settings, and sharing cores and GPUs among jobs that run side by side."""

import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import torch
from filelock import FileLock, Timeout

from fns.errors import require
from fns.kernels.threads import usable_cores
from fns.registry import require_choice, require_count, require_number

_OWN_KEYS = ("accelerator", "devices", "nodes", "threads", "progress_bar")
# Keys that go to Lightning's Trainer as they are. The first change the weights, so a resumed run keeps them.
TRAINER_RUN_KEYS = ("precision", "gradient_clip_val", "gradient_clip_algorithm", "sync_batchnorm")
_PASSED_ON = (
    *TRAINER_RUN_KEYS,
    "deterministic",
    "benchmark",
    "detect_anomaly",
    "profiler",
    "log_every_n_steps",
    "enable_model_summary",
)
_SET_ELSEWHERE = {
    **dict.fromkeys(("max_steps", "max_epochs"), "hparams.steps"),
    **dict.fromkeys(("val_check_interval", "check_val_every_n_epoch"), "hparams.validate_every"),
    "max_time": "hparams.max_minutes",
    "accumulate_grad_batches": "hparams.batch_size",
    "num_nodes": "trainer.nodes",
    "strategy": "trainer=ddp",
    "enable_progress_bar": "trainer.progress_bar",
}


def for_lightnings_trainer(options: dict[str, Any]) -> dict[str, Any]:
    return {key: options[key] for key in _PASSED_ON if key in options}


def check_trainer(options: dict[str, Any], batch_size: int) -> None:
    for key in options:
        remedy = (
            f"use {_SET_ELSEWHERE[key]}"
            if key in _SET_ELSEWHERE
            else f"the keys are {', '.join(_OWN_KEYS + _PASSED_ON)}"
        )
        require(key in _OWN_KEYS + _PASSED_ON, f"trainer.{key} would have no effect; {remedy}")
    require_choice("trainer.precision", str(options.get("precision", 32)), ("32", "32-true", "64", "64-true"))
    require_choice("trainer.gradient_clip_algorithm", options.get("gradient_clip_algorithm"), (None, "norm", "value"))
    if options.get("gradient_clip_val") is not None:
        require_number("trainer.gradient_clip_val", options["gradient_clip_val"], -1e-9, 1e12)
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
