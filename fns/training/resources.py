"""The `trainer` settings, and sharing cores and GPUs among jobs that run side by side."""

import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import hydra
import torch
from filelock import FileLock, Timeout
from lightning import Callback

from fns.errors import InputError, require
from fns.registry import require_choice, require_count, require_number
from fns.runtime.threads import usable_cores

_OWN_KEYS = ("accelerator", "devices", "nodes", "threads", "progress_bar")
_OPTIONAL_KEYS = ("strategy", "callbacks", "compile", "matmul_precision", "num_workers")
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
    "enable_progress_bar": "trainer.progress_bar",
}


_KEYS = (*_OWN_KEYS, *_OPTIONAL_KEYS, *_PASSED_ON)
_PRECISIONS = ("32", "32-true", "64", "64-true", "bf16", "bf16-mixed", "16", "16-mixed")
# The others start processes in their own way, or divide the weights that a checkpoint must hold whole.
_STRATEGIES = ("auto", "ddp", "ddp_find_unused_parameters_true", "ddp_find_unused_parameters_false")


def for_lightnings_trainer(options: dict[str, Any]) -> dict[str, Any]:
    return {key: options[key] for key in _PASSED_ON if key in options}


def device_count(options: dict[str, Any]) -> int:
    """Return the number of devices on one node."""
    return len(options["devices"]) if isinstance(options["devices"], list) else options["devices"]


def settle_devices(options: dict[str, Any], parallel_jobs: int) -> None:
    """Replace "auto" by what this machine has, and refuse devices that it lacks."""
    require_choice("trainer.accelerator", options["accelerator"], ("cpu", "gpu", "cuda", "auto"))
    on_gpus = torch.cuda.is_available() if options["accelerator"] == "auto" else options["accelerator"] != "cpu"
    options["accelerator"], present = "gpu" if on_gpus else "cpu", torch.cuda.device_count()
    if options["devices"] in ("auto", -1):
        options["devices"] = max(present // parallel_jobs, 1) if on_gpus else 1
    if isinstance(listed := options["devices"], list):
        for index in listed:
            require_count("each of trainer.devices", index, 0, 4095)
        require(listed and len(set(listed)) == len(listed), f"trainer.devices must list different GPUs, got {listed}")
        options["devices"], needed = listed if on_gpus else len(listed), max(listed) + 1
    else:
        require_count('trainer.devices, unless it is a list or "auto",', needed := listed, 1, 4096)
    require_count("trainer.nodes", options["nodes"], 1, 4096)
    lacking = f"trainer.devices={listed} needs {needed} CUDA GPU(s), and torch sees {present}; use trainer=cpu"
    require(not on_gpus or needed <= present, lacking)


def check_trainer(options: dict[str, Any], batch_size: int) -> None:
    for key in options:
        remedy = f"use {_SET_ELSEWHERE[key]}" if key in _SET_ELSEWHERE else f"the keys are {', '.join(_KEYS)}"
        require(key in _KEYS, f"trainer.{key} would have no effect; {remedy}")
    require_choice("trainer.precision", str(options.get("precision", 32)), _PRECISIONS)
    require_choice("trainer.strategy", options.get("strategy", "auto"), _STRATEGIES)
    require_choice("trainer.matmul_precision", options.get("matmul_precision"), (None, "highest", "high", "medium"))
    if options.get("compile", False) not in (False, True):
        require_choice("trainer.compile", options["compile"], (False, True, *torch.compiler.list_backends(())))
    require_choice("trainer.gradient_clip_algorithm", options.get("gradient_clip_algorithm"), (None, "norm", "value"))
    if options.get("gradient_clip_val") is not None:
        require_number("trainer.gradient_clip_val", options["gradient_clip_val"], -1e-9, 1e12)
    require_count("trainer.num_workers", options.get("num_workers", 0), 0, 1024)
    if options["threads"] is not None:
        require_count("trainer.threads", options["threads"], 1, 4096)
    users_callbacks(options)
    ranks = device_count(options) * options["nodes"]
    require(batch_size % ranks == 0, f"hparams.batch_size={batch_size} must be a multiple of the {ranks} ranks")


def users_callbacks(options: dict[str, Any]) -> list[Callback]:
    """Build `trainer.callbacks`. They come from the user's configuration, and never from a checkpoint."""
    given = options.get("callbacks") or []
    if isinstance(given, dict):
        given = [given] if "_target_" in given else [entry for entry in given.values() if entry is not None]
    wanted = "trainer.callbacks is a list like [{_target_:lightning.pytorch.callbacks.LearningRateMonitor}]"
    require(isinstance(given, list) and all(isinstance(entry, dict) and "_target_" in entry for entry in given), wanted)
    try:
        callbacks = [hydra.utils.instantiate(entry, _convert_="all") for entry in given]
    except hydra.errors.HydraException as error:
        raise InputError(f"bad settings for trainer.callbacks: {error}") from error
    require(all(isinstance(callback, Callback) for callback in callbacks), wanted)
    return callbacks


@contextmanager
def torch_settings(options: dict[str, Any], parallel_jobs: int) -> Iterator[None]:
    """Give this job its share of the cores and its precision for matrix products, until it ends."""
    threads, precision = torch.get_num_threads(), torch.get_float32_matmul_precision()
    share = min(max(usable_cores() // (parallel_jobs * device_count(options)), 1), threads)
    try:
        torch.set_num_threads(options["threads"] or share)
        torch.set_float32_matmul_precision(options.get("matmul_precision") or precision)
        yield
    finally:
        torch.set_num_threads(threads)
        torch.set_float32_matmul_precision(precision)


@contextmanager
def own_gpus(options: dict[str, Any], sweep_folder: Path, parallel_jobs: int) -> Iterator[None]:
    """Turn a number of GPUs into a list of some that no other running job of the sweep has."""
    if options["accelerator"] != "gpu" or parallel_jobs == 1 or isinstance(count := options["devices"], list):
        yield
        return
    with claim_slot(sweep_folder, torch.cuda.device_count() // count) as slot:
        options["devices"] = list(range(slot * count, (slot + 1) * count))
        yield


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
