"""The LightningModule: Algorithm 1 of the paper."""

import io
import math
import os
from collections.abc import Mapping
from dataclasses import asdict, replace
from typing import Any, Self

import torch
from lightning import LightningModule
from torch import Tensor

from fns.correctors.base import Corrector
from fns.equations.base import stream
from fns.errors import InputError
from fns.operators.operator import Operator
from fns.registry import completed, described
from fns.smoothers.base import Smoother
from fns.solver.model import Model
from fns.solver.model_files import find_model, load_model, model_contents
from fns.training.checkpoints import for_lightning
from fns.training.data import Batch, SystemData, stacked
from fns.training.hparams import HParams
from fns.training.metric import iterations_needed
from fns.training.settings import corrector_for
from fns.training.unrolled import length, residual_after

# No run recovers from iterations that multiply the residual by this much.
_HOPELESS = 1e30


class Diverged(InputError):
    """Training cannot go on with these settings."""


class FNSModule(LightningModule):
    """Trains Φ, H and the HyperNN on the relative residual after K iterations.

    It logs `train/loss`, `val/iterations` and `test/iterations`. `fns.solve` takes its checkpoints as `model=`.

    Args:
        smoother: its name, or its settings with a "name".
        corrector: likewise. The form of "spectral" follows the equation unless it is given.
        post_smooth: whether Φ runs again after H.
        seed: of the initial weights.
        steps: the length of the schedules; None takes the Trainer's.
        The others are the `hparams` keys of those names.
    """

    def __init__(
        self,
        smoother: str | Mapping[str, Any] = "jacobi",
        corrector: str | Mapping[str, Any] = "spectral",
        post_smooth: bool = False,
        seed: int = 0,
        *,
        steps: int | None = None,
        learning_rate: float = HParams.learning_rate,
        final_rate_share: float = HParams.final_rate_share,
        k_start: int = HParams.k_start,
        k_end: int = HParams.k_end,
        warm_iterations: int = HParams.warm_iterations,
        margin: float = HParams.margin,
        clip: float | None = HParams.clip,
        loss: str = HParams.loss,
        accelerate: str = HParams.accelerate,
        precision: int = HParams.precision,
        validation_iterations: int = HParams.validation_iterations,
        validation_rtol: float = HParams.validation_rtol,
    ) -> None:
        super().__init__()
        smoother, corrector = described(Smoother, smoother), described(Corrector, corrector)
        self.save_hyperparameters(logger=False)
        self.hparams.update(smoother=smoother, corrector=corrector)
        own = {key: value for key, value in self.hparams.items() if key in HParams.__annotations__}
        self.settings = HParams(**{**own, "steps": HParams.steps if steps is None else steps})
        provisional = {key: value for key, value in corrector.items() if value != "auto"}
        self.model = Model(smoother, provisional, post_smooth, seed)
        self.time_used, self._seed = 0.0, seed
        self._carried: list[Tensor] = []
        self._logarithms: list[float] = []
        self._loss = torch.zeros(())

    @classmethod
    def load_from_checkpoint(cls, checkpoint_path: Any, *arguments: Any, **keywords: Any) -> Self:  # type: ignore[override]
        """Also opens the files of earlier releases and shipped models, and runs no code from any file."""
        if isinstance(checkpoint_path, str | os.PathLike):
            contents, checkpoint_path = load_model(find_model(os.fspath(checkpoint_path)))[1], io.BytesIO()
            torch.save(for_lightning(contents), checkpoint_path)
            checkpoint_path.seek(0)
        return super().load_from_checkpoint(checkpoint_path, *arguments, **{**keywords, "weights_only": True})

    @property
    def _data(self) -> SystemData | None:
        data = getattr(self.trainer, "datamodule", None)
        return data if isinstance(data, SystemData) else None

    def setup(self, stage: str) -> None:
        given = self.hparams["corrector"]
        fitted = given if self._data is None else corrector_for(given, self._data.equation)
        if completed(Corrector, fitted) != completed(Corrector, self.model.settings["corrector"]) and self._data:
            self.model = Model(**{**self.model.settings, "corrector": fitted})
        # With nothing left open, other data cannot replace a trained model by a new one.
        settled = described(Corrector, completed(Corrector, self.model.settings["corrector"]))
        self.hparams["corrector"] = self.model.settings["corrector"] = settled

    def configure_optimizers(self) -> torch.optim.Optimizer:
        if self.hparams["steps"] is None and 0 < (steps := self.trainer.estimated_stepping_batches) < math.inf:
            self.settings = replace(self.settings, steps=int(steps))
        return torch.optim.Adam(self.parameters(), self.settings.learning_rate, betas=(0.9, 0.99))

    @property
    def progress(self) -> float:
        return min(max(self.global_step / self.settings.steps, self.time_used), 1.0)

    def residuals(self, A: Operator, f: Tensor, k: int, warm_iterations: int) -> Tensor:
        """What k iterations leave of a residual of norm one."""
        A = A.in_precision(self.settings.real_type)
        r, M = (f / length(f)).to(A.dtype), self.model.setup(A, 1 + self.settings.margin).apply
        if warm_iterations:
            # What a few iterations leave behind is the slow part, which a short unrolling would never see.
            with torch.no_grad():
                r = residual_after(A, M, r, warm_iterations, self.settings.accelerate)
                r = r / length(r)
        return residual_after(A, M, r, k, self.settings.accelerate)

    def training_step(self, batch: Batch, batch_idx: int) -> Tensor:
        systems, warm_iterations = batch.systems, 0
        if batch.continued is None:
            warm_iterations = int(stream("train", self._seed, batch.number).integers(self.settings.warm_iterations + 1))
        else:
            carried = self._carried if len(self._carried) == len(systems) else [f for _, f in systems]
            precision = self.settings.real_type
            systems = [
                (A, (r if goes_on else f).to(f.device, precision.to_complex() if f.is_complex() else precision))
                for (A, f), r, goes_on in zip(systems, carried, batch.continued, strict=True)
            ]
        k = self.settings.k_at(self.progress)
        left = [self.residuals(A, f, k, warm_iterations) for A, f in stacked(systems)]
        self._carried = [] if batch.continued is None else [r for stack in left for r in stack.detach().split(1)]
        sizes = torch.cat([length(r).flatten() for r in left])
        loss = (sizes.log() if self.settings.loss == "log_residual" else sizes).mean()
        self._loss = self.trainer.strategy.reduce(loss.detach().clone(), reduce_op="mean")
        return loss

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        size = torch.nn.utils.clip_grad_norm_(self.parameters(), self.settings.clip or math.inf)
        # The step's one transfer to the host. Logging then reads these copies.
        loss, size = torch.stack([self._loss.to(size), size]).cpu()
        if not loss < (math.log(_HOPELESS) if self.settings.loss == "log_residual" else _HOPELESS):
            raise self.divergence(f"the loss is {float(loss):.3g}")
        if not size.isfinite():
            raise self.divergence("the gradient is not finite")
        rate, k = self.settings.rate_at(self.progress), self.settings.k_at(self.progress)
        for group in optimizer.param_groups:
            group["lr"] = rate
        self.log_dict({"train/loss": loss, "train/K": torch.tensor(float(k))}, prog_bar=True, batch_size=1)
        step = torch.tensor(self.global_step + 1.0)
        self.log_dict({"train/grad_norm": size, "train/learning_rate": torch.tensor(rate), "step": step}, batch_size=1)

    def divergence(self, symptom: str) -> Diverged:
        return Diverged(
            f"training diverged at step {self.global_step + 1}: {symptom}. Checkpoints written so far are kept. "
            "Lower hparams.learning_rate or hparams.k_end, or choose another smoother"
        )

    def validation_step(self, batch: Batch, batch_idx: int) -> None:
        self._logarithms += [math.log(iterations_needed(self.model, A, f, self.settings)) for A, f in batch.systems]

    def test_step(self, batch: Batch, batch_idx: int) -> None:
        self.validation_step(batch, batch_idx)

    def _log_iterations(self, name: str) -> None:
        """The geometric mean, which keeps one hard system from hiding progress on the others."""
        own = torch.tensor([math.fsum(self._logarithms), len(self._logarithms)], device=self.device)
        total, count = self.trainer.strategy.reduce(own, reduce_op="sum").tolist()
        self._logarithms = []
        self.log(name, math.exp(total / count), prog_bar=True, rank_zero_only=False, sync_dist=True)

    def on_validation_epoch_end(self) -> None:
        self._log_iterations("val/iterations")
        if self.trainer.state.fn == "fit":
            self.log("step", float(self.global_step), sync_dist=True)

    def on_test_epoch_end(self) -> None:
        self._log_iterations("test/iterations")

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint.update(model_contents(self.model))
        carried = [[r.cpu() for r in self._carried]] * self.trainer.world_size
        if self._carried and self.trainer.world_size > 1:
            torch.distributed.all_gather_object(carried, carried[0])
        optimizer = next(iter(checkpoint.get("optimizer_states", [])), None)
        own = {"step": self.global_step, "optimizer": optimizer, "carried": carried}
        checkpoint["training"] = own | checkpoint.get("training", {})
        if (data := self._data) is not None and "run" not in checkpoint:
            shared = {key: getattr(data, key) for key in ("batch_size", "validation_systems", "running_steps")}
            hparams = (
                asdict(self.settings) | shared | {"running_from": min(data.running_start / self.settings.steps, 1)}
            )
            checkpoint["run"] = {**self.model.settings, "equation": data.equation_settings, "hparams": hparams}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        carried = checkpoint.get("training", {}).get("carried", [])
        if self._trainer is not None and len(carried) == self.trainer.world_size:
            self._carried = carried[self.trainer.global_rank]
