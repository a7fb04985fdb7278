"""Fitting one model in this process, from scratch or from a checkpoint."""

import logging
import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from lightning import Callback, Trainer
from lightning.pytorch.callbacks import ModelCheckpoint, TQDMProgressBar
from lightning.pytorch.loggers import Logger

from fns.training import ranks
from fns.training.checkpoints import MODULE_HPARAMS, SafeCheckpoints
from fns.training.data import SystemData
from fns.training.module import FNSModule
from fns.training.resources import TRAINER_RUN_KEYS, for_lightnings_trainer, users_callbacks
from fns.training.resume import Start
from fns.training.settings import RUN_KEYS
from fns.training.stopping import Budget, StopOnSignal

_HARMLESS = (
    "does not have many workers|LeafSpec|number of training batches|exists and is not empty|before the epoch ended"
    "|have no `val_dataloader`"
)


@contextmanager
def quiet_lightning() -> Iterator[None]:
    logger = logging.getLogger("lightning.pytorch")
    level = logger.level
    logger.setLevel(logging.WARNING)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", f"(?s).*({_HARMLESS})")
            yield
    finally:
        logger.setLevel(level)


def _checkpoints(folder: Path, best_so_far: float | None) -> list[Callback]:
    shared: dict[str, Any] = {"dirpath": folder, "enable_version_counter": False, "save_on_train_epoch_end": False}
    best = ModelCheckpoint(filename="best", monitor="val/iterations", **shared)
    if best_so_far is not None:
        # Lightning forgets its best score when a run goes on in another folder.
        best.best_model_path = best.kth_best_model_path = os.path.join(str(best.dirpath), "best.ckpt")
        best.best_model_score = best.kth_value = best.best_k_models[best.best_model_path] = torch.tensor(best_so_far)
    return [best, ModelCheckpoint(filename="last", **shared)]


def fit(start: Start, settings: dict[str, Any], folder: Path, loggers: list[Logger], *watchers: Callback) -> None:
    """Train to the end and leave the checkpoints in `folder`."""
    hparams, state, options, kept = start.experiment.hparams, start.state, settings["trainer"], folder / "checkpoints"
    running = {"running_steps": hparams.running_steps, "running_start": round(hparams.running_from * hparams.steps)}
    # The whole run is one epoch.
    data = SystemData(
        settings["equation"],
        hparams.batch_size,
        hparams.steps,
        hparams.validation_systems,
        settings["seed"],
        **running,
        num_workers=options.get("num_workers", 0),
    )
    module = FNSModule(
        **start.experiment.model.settings,
        **{key: getattr(hparams, key) for key in MODULE_HPARAMS},
        compile=options.get("compile", False),
    )
    module.model = start.experiment.model.train()
    kept_options = {key: options[key] for key in TRAINER_RUN_KEYS if key in options}
    budget = Budget({key: settings[key] for key in RUN_KEYS} | {"trainer": kept_options}, state)
    stop = StopOnSignal(kept / "last.ckpt", ranks.LAUNCHED in os.environ)
    callbacks = [budget, *watchers, *users_callbacks(options), stop, *_checkpoints(kept, state.get("best"))]
    if options["progress_bar"]:
        callbacks.append(TQDMProgressBar(refresh_rate=1 if sys.stdout.isatty() else max(hparams.steps // 10, 1)))
    in_time = hparams.max_minutes is None or state.get("seconds", 0) < 60 * hparams.max_minutes
    trainable = state.get("step", 0) < hparams.steps and in_time and any(True for _ in module.parameters())
    if not trainable and ranks.external_rank():
        return  # rank 0 writes the checkpoints alone
    distributed = trainable and ranks.world_size(options) > 1
    devices, strategy = options["devices"], options.get("strategy", "auto")
    if not trainable:
        devices = devices[:1] if isinstance(devices, list) else 1

    defaults = {"log_every_n_steps": max(min(10, hparams.steps // 20), 1), "enable_model_summary": False}
    with quiet_lightning():
        trainer = Trainer(
            accelerator=options["accelerator"],
            devices=devices,
            num_nodes=options["nodes"] if trainable else 1,
            strategy=("ddp" if strategy == "auto" else strategy) if distributed else "auto",
            plugins=[SafeCheckpoints(), ranks.cluster_environment(distributed)],
            logger=loggers or False,
            callbacks=callbacks,
            max_epochs=1,
            val_check_interval=hparams.validate_every,
            check_val_every_n_epoch=None,
            num_sanity_val_steps=0,
            enable_progress_bar=options["progress_bar"],
            inference_mode=False,
            default_root_dir=folder,
            **defaults | for_lightnings_trainer(options),
        )
        try:
            if trainable:
                trainer.fit(module, datamodule=data, ckpt_path=start.checkpoint)
                return
            # Nothing is left to learn, so the state that came in goes out again.
            data.batches_used = state.get("step", 0)
            budget.state |= {key: state[key] for key in ("step", "optimizer", "carried") if key in state}
            budget.state["finished"] = True
            metric = trainer.validate(module, datamodule=data, verbose=False)[0]["val/iterations"]
            for name in ["last", "best"][: 1 + (metric <= budget.state["best"])]:
                trainer.save_checkpoint(kept / f"{name}.ckpt", weights_only=False)
        finally:
            stop.restore()
            for logger in loggers:
                logger.save()
