"""Ending a run: at its budget, when it has stopped converging, or safely on a signal."""

import math
import os
import signal
import sys
import threading
import time
from pathlib import Path
from types import FrameType
from typing import Any

from lightning import Callback, LightningModule, Trainer

from fns.training.metric import some_converged
from fns.training.module import FNSModule

# Most urgent first. SIGUSR2 is how submitit announces a Slurm time-out or preemption, and SIGTERM may follow at once.
_SIGNALS = [getattr(signal, name) for name in ("SIGINT", "SIGUSR2", "SIGTERM") if hasattr(signal, name)]
_MOST_FAILURES = 10


class Budget(Callback):
    """Follows the clock and the metric, and keeps them in the checkpoint's `training` beside the `run`."""

    def __init__(self, run: dict[str, Any], state: dict[str, Any]) -> None:
        kept: dict[str, Any] = {key: state[key] for key in ("best", "failures", "seconds", "wandb_id") if key in state}
        self.run = run
        self.state: dict[str, Any] = {"best": math.inf, "seconds": 0.0, **kept, "finished": False}
        self._started = time.monotonic() - self.state["seconds"]

    @property
    def seconds(self) -> float:
        return time.monotonic() - self._started

    def _read_clock(self, trainer: Trainer, module: LightningModule) -> None:
        assert isinstance(module, FNSModule)
        # All ranks follow rank 0's clock, or their learning rates would drift apart.
        if (minutes := self.run["hparams"]["max_minutes"]) is not None:
            module.time_used = trainer.strategy.broadcast(self.seconds / 60 / minutes)

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._read_clock(trainer, pl_module)

    def on_train_batch_end(self, trainer: Trainer, pl_module: Any, *_: Any, **__: Any) -> None:
        self._read_clock(trainer, pl_module)
        # Lightning validates once more before it stops.
        self.state["finished"] = pl_module.progress >= 1
        trainer.should_stop |= self.state["finished"]

    def on_validation_end(self, trainer: Trainer, pl_module: Any) -> None:
        metric = float(trainer.callback_metrics["val/iterations"])
        self.state["best"] = min(self.state["best"], metric)
        if some_converged(metric):
            self.state["failures"] = 0
        elif "failures" in self.state:  # it has converged before
            self.state["failures"] += 1
            if self.state["failures"] >= _MOST_FAILURES:
                raise pl_module.divergence(f"no system converged in the last {_MOST_FAILURES} validations")

    def on_save_checkpoint(self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]) -> None:
        checkpoint.update(run=self.run, training={**self.state, "seconds": self.seconds})
        # Their states are never restored, and a user's may hold objects that would keep the file from loading.
        checkpoint.pop("callbacks", None)


class Interrupted(SystemExit):
    """Raised when a signal has stopped the run and last.ckpt is written. As a SystemExit, it stops a sweep."""


class StopOnSignal(Callback):
    """Waits for the end of the step, so that the saved state is one that an uninterrupted run passes through.

    With `watch_launcher`, the end of standard input counts as SIGTERM: the launcher holds that pipe while it lives.
    """

    def __init__(self, last: Path, watch_launcher: bool) -> None:
        self.last, self.received = last, set[int]()
        self.previous = {number: signal.getsignal(number) for number in _SIGNALS}
        if watch_launcher:
            threading.Thread(target=self._wait_for_launcher, daemon=True).start()

    def _wait_for_launcher(self) -> None:
        while os.read(sys.stdin.fileno(), 1):
            pass
        self.received.add(signal.SIGTERM)

    def _note(self, number: int, frame: FrameType | None) -> None:
        self.received.add(number)

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if threading.current_thread() is threading.main_thread():
            for number in _SIGNALS:
                signal.signal(number, self._note)

    def restore(self) -> None:
        if threading.current_thread() is threading.main_thread():
            for number, handler in self.previous.items():
                signal.signal(number, handler)

    def on_train_batch_end(self, trainer: Trainer, pl_module: LightningModule, *_: Any, **__: Any) -> None:
        anywhere = trainer.strategy.reduce_boolean_decision
        if trainer.should_stop or not anywhere(bool(self.received), all=False):
            return
        trainer.save_checkpoint(self.last, weights_only=False)
        number = next(number for number in _SIGNALS if anywhere(number in self.received, all=False))
        self.received.discard(number)
        handler = self.previous[number]
        if "SUBMITIT_EXECUTOR" in os.environ and number != signal.SIGINT and callable(handler):
            handler(number, None)  # submitit requeues the job and exits, or lets it run on
            return
        if trainer.is_global_zero:
            print(
                f"\nStopped at step {trainer.global_step}. To continue, train again with resume={self.last}", flush=True
            )
        raise Interrupted(128 + number)
