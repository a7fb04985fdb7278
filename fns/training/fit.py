"""Fitting one model in this process, from scratch or from a checkpoint."""

import logging
import os
import sys
import warnings
from pathlib import Path
from typing import Any

from lightning import Callback, Trainer
from lightning.pytorch.callbacks import TQDMProgressBar
from lightning.pytorch.loggers import Logger
from lightning.pytorch.plugins.environments import SLURMEnvironment

from fns.training.callbacks import Checkpoints, StopOnSignal
from fns.training.data import SystemData
from fns.training.module import FNSModule
from fns.training.settings import RUN_KEYS, Experiment

LAUNCHER_PID = "FNS_LAUNCHER_PID"


def fit(
    experiment: Experiment, settings: dict[str, Any], folder: Path, state: dict[str, Any], loggers: list[Logger]
) -> None:
    """Train to the end and leave the checkpoints in `folder`. `state` is the training state to continue from."""
    hparams, first_step = experiment.hparams, state.get("step", 0)
    data = SystemData(experiment.equation, hparams, settings["seed"], first_step)
    module = FNSModule(experiment.model, hparams, first_step, state.get("optimizer"))
    checkpoints = Checkpoints(folder / "checkpoints", data, {key: settings[key] for key in RUN_KEYS}, state)
    stop = StopOnSignal(checkpoints, int(os.environ[LAUNCHER_PID]) if LAUNCHER_PID in os.environ else None)
    callbacks: list[Callback] = [checkpoints, stop]
    options = settings["trainer"]
    if options["progress_bar"]:
        callbacks.append(TQDMProgressBar(refresh_rate=1 if sys.stdout.isatty() else max(hparams.steps // 10, 1)))
    in_time = hparams.max_minutes is None or state.get("seconds", 0) < 60 * hparams.max_minutes
    trainable = first_step < hparams.steps and in_time and any(True for _ in module.parameters())
    if not trainable and int(os.environ.get("RANK", os.environ.get("SLURM_PROCID", 0))):
        return  # rank 0 writes the checkpoints alone

    logging.getLogger("lightning.pytorch").setLevel(logging.WARNING)
    with warnings.catch_warnings():
        warnings.filterwarnings(
            "ignore", ".*(does not have many workers|LeafSpec|validation_step|number of training batches).*"
        )
        trainer = Trainer(
            accelerator=options["accelerator"],
            devices=options["devices"] if trainable else 1,
            num_nodes=options["nodes"] if trainable else 1,
            strategy="ddp" if trainable and world_size(options) > 1 else "auto",
            # Requeueing is submitit's job; Lightning's would write a checkpoint of its own.
            plugins=[SLURMEnvironment(auto_requeue=False)] if SLURMEnvironment.detect() else None,
            logger=loggers or False,
            callbacks=callbacks,
            max_epochs=1,
            log_every_n_steps=max(min(10, hparams.steps // 20), 1),
            enable_checkpointing=False,
            enable_model_summary=False,
            enable_progress_bar=options["progress_bar"],
            use_distributed_sampler=False,
            default_root_dir=folder,
        )
        try:
            if trainable:
                trainer.fit(module, datamodule=data)
            else:
                checkpoints.finish(trainer, module)
        finally:
            stop.restore()
            for logger in loggers:
                logger.save()


def world_size(options: dict[str, Any]) -> int:
    devices = options["devices"]
    return (len(devices) if isinstance(devices, list) else devices) * options["nodes"]
