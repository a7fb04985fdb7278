"""The LightningModule: Algorithm 1 of the paper."""

import math
from typing import Any

import torch
from lightning import LightningModule
from torch import Tensor

from fns.errors import InputError
from fns.operators.operator import Operator
from fns.solver.iterate import cycle, iterate
from fns.solver.model import Model
from fns.solver.monitor import Monitor, Patience
from fns.solver.target import Target
from fns.training.data import Batch
from fns.training.hparams import HParams
from fns.training.unrolled import length, residual_after

_RTOL = 1e-6
_VALIDATION_ITERATIONS = 80
NEVER_CONVERGES = 1e6
# No run recovers from iterations that multiply the residual by this much.
_HOPELESS = 1e30


def some_converged(metric: float) -> bool:
    """Whether any system behind a validation metric converged. The margin covers the rounding of its mean."""
    return metric < 0.99 * NEVER_CONVERGES


class Diverged(InputError):
    """Training cannot go on with these settings."""


class FNSModule(LightningModule):
    """Trains Φ, H and the HyperNN on the relative residual after K iterations."""

    def __init__(
        self, model: Model, hparams: HParams, first_step: int = 0, optimizer_state: dict[str, Any] | None = None
    ) -> None:
        super().__init__()
        self.model, self.settings = model, hparams
        self.first_step, self._optimizer_state = first_step, optimizer_state
        self.time_used = 0.0
        self.carried: list[Tensor] = []

    @property
    def step(self) -> int:
        """Optimiser steps taken, including those before a resume."""
        return self.first_step + self.global_step

    @property
    def progress(self) -> float:
        return min(max(self.step / self.settings.steps, self.time_used), 1.0)

    def residuals(self, A: Operator, f: Tensor, k: int, warm_iterations: int) -> Tensor:
        A = A.in_precision(self.settings.real_type)
        r, M = (f / length(f)).to(A.dtype), self.model.setup(A, 1 + self.settings.margin).apply
        if warm_iterations:
            # What a few iterations leave behind is the slow part, which a short unrolling would never see.
            with torch.no_grad():
                r = residual_after(A, M, r, warm_iterations, self.settings.accelerate)
                r = r / length(r)
        return residual_after(A, M, r, k, self.settings.accelerate)

    def training_step(self, batch: Batch, batch_idx: int) -> Tensor:
        k = self.settings.k_at(self.progress)
        batch = Batch(
            [
                (A, self.carried[i] if batch.continued[i] else f.to(self.settings.real_type))
                for i, (A, f) in enumerate(batch.systems)
            ],
            batch.warm_iterations,
        )
        systems = batch.stacked() if self.model.corrector.batched else batch.systems
        left = [self.residuals(A, f, k, batch.warm_iterations) for A, f in systems]
        self.carried = [r for stack in left for r in stack.detach().split(1)]
        residuals = torch.cat([length(r).flatten() for r in left])
        loss = (residuals.log() if self.settings.loss == "log_residual" else residuals).mean()
        shared = float(self.trainer.strategy.reduce(loss.detach().clone(), reduce_op="mean"))
        if not shared < (math.log(_HOPELESS) if self.settings.loss == "log_residual" else _HOPELESS):
            raise self.divergence(f"the loss is {shared:.3g}")
        self.log("train/loss", shared, prog_bar=True, batch_size=1)
        self.log("train/K", float(k), prog_bar=True, batch_size=1)
        self.log("step", float(self.step + 1), batch_size=1)
        return loss

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        size = float(torch.nn.utils.clip_grad_norm_(self.parameters(), self.settings.clip or math.inf))
        if not math.isfinite(size):
            raise self.divergence("the gradient is not finite")
        for group in optimizer.param_groups:
            group["lr"] = self.settings.rate_at(self.progress)
        self.log_dict(
            {"train/grad_norm": size, "train/learning_rate": self.settings.rate_at(self.progress)}, batch_size=1
        )

    def divergence(self, symptom: str) -> Diverged:
        return Diverged(
            f"training diverged at step {self.step + 1}: {symptom}. Checkpoints written so far are kept. "
            "Lower hparams.learning_rate or hparams.k_end, or choose another smoother"
        )

    def configure_optimizers(self) -> torch.optim.Optimizer:
        optimizer = torch.optim.Adam(self.parameters(), self.settings.learning_rate, betas=(0.9, 0.99))
        if self._optimizer_state is not None:
            optimizer.load_state_dict(self._optimizer_state)
        return optimizer

    @torch.no_grad()
    def iterations_needed(self, A: Operator, f: Tensor) -> float:
        """Iterations to 1e-6, read off at the rate of the later half of a short solve so that it varies smoothly."""
        monitor = Monitor(self.settings.validation_rtol, self.settings.validation_iterations)
        M, target = self.model.setup(A).apply, Target(A, f, None, monitor.rtol)

        def correct(r: Tensor) -> Tensor:
            return cycle(self.settings.accelerate, A, M, A.dtype, r, None, target.sizes.plain, monitor)

        iterate(target, correct, None, monitor, Patience(monitor.maxiter, 1.0))
        logs, middle = [math.log(max(r, 1e-16)) for r in monitor.residuals], monitor.iterations // 2
        rate = (logs[-1] - logs[middle]) / (monitor.iterations - middle)
        if not (rate < 0 and logs[-1] < 0):
            return NEVER_CONVERGES
        return min(monitor.iterations + (math.log(monitor.rtol) - logs[-1]) / rate, NEVER_CONVERGES)
