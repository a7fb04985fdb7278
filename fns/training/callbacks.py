"""Validation, checkpoints, and stopping safely on a signal or at the time limit."""

import math
import os
import signal
import threading
import time
from pathlib import Path
from types import FrameType
from typing import Any

import torch
from lightning import Callback, LightningModule, Trainer

from fns.solver.model_files import save_checkpoint
from fns.training.data import SystemData
from fns.training.module import FNSModule, some_converged

# SIGUSR2 is how submitit announces a Slurm time-out or preemption.
_SIGNALS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGUSR2") if hasattr(signal, name)]
_MOST_FAILURES = 10


class Checkpoints(Callback):
    """Writes last.ckpt at every validation and at the end, and best.ckpt when the metric improves.

    Lightning's own callback pickles arbitrary objects and is not atomic across file systems.
    """

    def __init__(self, folder: Path, data: SystemData, run: dict[str, Any], state: dict[str, Any]) -> None:
        self.folder, self.data, self.run = folder, data, run
        self.state = {"best": math.inf, "seconds": 0.0, **state, "finished": False}
        self._started = time.monotonic() - self.state["seconds"]

    @property
    def seconds(self) -> float:
        return time.monotonic() - self._started

    def validate(self, trainer: Trainer, module: FNSModule) -> None:
        systems = [batch.to(module.device).systems[0] for batch in self.data.val_dataloader()]
        mine = systems[trainer.global_rank :: trainer.world_size]
        # The geometric mean keeps one hard system from hiding progress on the others.
        total = torch.tensor(math.fsum(math.log(module.iterations_needed(A, f)) for A, f in mine), dtype=torch.float64)
        metric = math.exp(float(trainer.strategy.reduce(total.to(module.device), reduce_op="sum")) / len(systems))
        for logger in trainer.loggers:
            logger.log_metrics({"val/iterations": metric}, step=module.step)
        trainer.progress_bar_metrics["val/iterations"] = metric
        if some_converged(metric):
            self.state["failures"] = 0
        elif "failures" in self.state:  # it has converged before
            self.state["failures"] += 1
            if self.state["failures"] >= _MOST_FAILURES:
                raise module.divergence(f"no system converged in the last {_MOST_FAILURES} validations")
        if metric <= self.state["best"]:
            self.state["best"] = metric
            self.save("best", trainer, module)

    def save(self, name: str, trainer: Trainer, module: FNSModule) -> None:
        if trainer.is_global_zero:
            optimizer = trainer.optimizers[0].state_dict() if trainer.optimizers else self.state.get("optimizer")
            state = {**self.state, "step": module.step, "seconds": self.seconds, "optimizer": optimizer}
            save_checkpoint(self.folder / f"{name}.ckpt", module.model, run=self.run, training=state)

    def _read_clock(self, trainer: Trainer, module: FNSModule) -> None:
        # All ranks follow rank 0's clock, or their learning rates would drift apart.
        if module.settings.max_minutes is not None:
            module.time_used = trainer.strategy.broadcast(self.seconds / 60 / module.settings.max_minutes)

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        assert isinstance(pl_module, FNSModule)
        self._read_clock(trainer, pl_module)

    def finish(self, trainer: Trainer, module: FNSModule) -> None:
        self.validate(trainer, module)
        self.state["finished"] = True
        self.save("last", trainer, module)

    def on_train_batch_end(self, trainer: Trainer, pl_module: LightningModule, *_: Any, **__: Any) -> None:
        assert isinstance(pl_module, FNSModule)
        hparams = pl_module.settings
        self._read_clock(trainer, pl_module)
        if pl_module.progress >= 1:
            self.finish(trainer, pl_module)
            trainer.should_stop = True
        elif pl_module.step % hparams.validate_every == 0:
            self.validate(trainer, pl_module)
            self.save("last", trainer, pl_module)


class Interrupted(SystemExit):
    """A signal stopped the run, after last.ckpt was written. As a SystemExit, it stops a whole sweep."""


class StopOnSignal(Callback):
    """Waits for the end of the step, so that the saved state is one that an uninterrupted run passes through."""

    def __init__(self, checkpoints: Checkpoints, launcher_pid: int | None) -> None:
        self.checkpoints, self.launcher_pid = checkpoints, launcher_pid
        self.received = 0
        self.previous = {number: signal.getsignal(number) for number in _SIGNALS}

    def _note(self, number: int, frame: FrameType | None) -> None:
        self.received = number

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if threading.current_thread() is threading.main_thread():
            for number in _SIGNALS:
                signal.signal(number, self._note)

    def restore(self) -> None:
        if threading.current_thread() is threading.main_thread():
            for number, handler in self.previous.items():
                signal.signal(number, handler)

    def on_train_batch_end(self, trainer: Trainer, pl_module: LightningModule, *_: Any, **__: Any) -> None:
        assert isinstance(pl_module, FNSModule)
        if self.launcher_pid is not None and os.getppid() != self.launcher_pid:
            self.received = signal.SIGTERM
        if not trainer.strategy.reduce_boolean_decision(bool(self.received), all=False):
            return
        number, self.received = self.received or signal.SIGTERM, 0
        self.checkpoints.save("last", trainer, pl_module)
        handler = self.previous[number]
        if "SUBMITIT_EXECUTOR" in os.environ and number != signal.SIGINT and callable(handler):
            handler(number, None)  # submitit requeues the job and exits, or lets it run on
            return
        if trainer.is_global_zero:
            last = self.checkpoints.folder / "last.ckpt"
            print(f"\nStopped at step {pl_module.step}. To continue, train again with resume={last}", flush=True)
        raise Interrupted(128 + number)
