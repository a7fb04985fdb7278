"""The LightningModule: Algorithm 1 of the paper."""

import io
import math
import os
from dataclasses import asdict, replace
from typing import Any, Self

import numpy as np
import torch
from lightning import LightningModule
from torch import Tensor, nn

from fns.correctors.base import Corrector
from fns.equations.base import stream
from fns.errors import InputError, require
from fns.kernels.autodiff import opaque
from fns.models.adapters import in_precision, set_types
from fns.models.files import find_model, load_model, model_contents, read_model_file, take_precision
from fns.models.model import Model, PartLike
from fns.operators.batches import padded, part_of
from fns.operators.graph import GraphOperator
from fns.registry import completed, described
from fns.structure.layout import as_trainable
from fns.training import objective
from fns.training.batch import Batch, Stack, from_pairs
from fns.training.checkpoints import for_lightning
from fns.training.data import SystemData
from fns.training.hparams import HParams
from fns.training.metric import iterations_needed
from fns.training.network_calls import NetworkCalls, without_autocast
from fns.training.settings import corrector_for
from fns.training.unrolled import length, unroll

# No run recovers from iterations that multiply the residual by this much.
_HOPELESS = 1e30


class Diverged(InputError):
    """Training cannot go on with these settings."""


class FNSModule(LightningModule):
    """Trains Φ, H and the HyperNN on the relative residual after K iterations.

    It logs `train/loss`, `val/iterations` and `test/iterations`. `fns.solve` takes it, or its checkpoints, as `model=`.

    Args:
        smoother: its name, its settings with a "name", an `fns.Smoother` or any `nn.Module`.
        corrector: likewise. The form of "spectral" follows the equation unless it is given.
        post_smooth: whether Φ runs again after H.
        seed: of the initial weights, and of any dropout.
        steps: the length of the schedules; None takes the Trainer's.
        loss: as `hparams.loss`, or a function of (A, f, u).
        optimizer: as `hparams.optimizer`, or a class, or a function of the parameters.
        schedule: as `hparams.schedule`, or a function of the optimiser that returns a scheduler.
        compile: True, or the name of a backend, runs the networks through `torch.compile` in training.

    The other arguments are the `hparams` keys of those names.

    Example:
        >>> import fns, torch
        >>> module = FNSModule(smoother="jacobi", corrector="analytic")
        >>> A = fns.Stencil({(0, 0): 4, (0, 1): -1, (0, -1): -1, (1, 0): -1, (-1, 0): -1}, (9, 9))
        >>> module(A, torch.ones(9, 9)).shape
        torch.Size([9, 9])
    """

    def __init__(
        self,
        smoother: PartLike = "jacobi",
        corrector: PartLike = "spectral",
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
        loss: Any = HParams.loss,
        optimizer: Any = HParams.optimizer,
        schedule: Any = HParams.schedule,
        accelerate: str = HParams.accelerate,
        precision: int = HParams.precision,
        validation_iterations: int = HParams.validation_iterations,
        validation_rtol: float = HParams.validation_rtol,
        compile: bool | str = False,
    ) -> None:
        super().__init__()
        self._objective = {"loss": loss, "optimizer": optimizer, "schedule": schedule}
        self.save_hyperparameters(ignore=["smoother", "corrector", "compile", *self._objective], logger=False)
        # A corrector that is given by name is fitted to the equation later.
        self._open_corrector = None if isinstance(corrector, nn.Module) else described(Corrector, corrector)
        self._has_open_form = self._open_corrector is not None and self._open_corrector.get("form", "auto") == "auto"
        if self._open_corrector is not None:
            corrector = {key: value for key, value in self._open_corrector.items() if value != "auto"}
        self.model = Model(smoother, corrector, post_smooth, seed)
        self.hparams.update({key: objective.as_stored(choice) for key, choice in self._objective.items()})
        self.hparams["smoother"] = self.model.settings["smoother"]
        self.hparams["corrector"] = self._open_corrector or self.model.settings["corrector"]
        given = {key: value for key, value in self.hparams.items() if key in HParams.__annotations__}
        self.settings = HParams(**{**given, "steps": HParams.steps if steps is None else steps})
        self.time_used, self._seed, self._has_smoother_object = 0.0, seed, isinstance(smoother, nn.Module)
        self._calls = NetworkCalls("inductor" if compile is True else compile or None)
        self._own_loss: Any = None
        self._first_rates: list[float] = []
        # For a running iteration: the residuals that the last step left, as (members, stack of them).
        self._carried: list[tuple[list[int], Tensor]] = []
        self._logarithms: list[float] = []
        self._loss = torch.zeros(())

    @classmethod
    def load_from_checkpoint(cls, checkpoint_path: Any, *arguments: Any, **keywords: Any) -> Self:  # type: ignore[override]
        """Also opens the files of earlier releases and shipped models, and runs no code from any file."""
        if isinstance(checkpoint_path, str | os.PathLike):
            path, checkpoint_path = find_model(os.fspath(checkpoint_path)), io.BytesIO()
            has_parts = "smoother" in keywords or "corrector" in keywords
            torch.save(for_lightning(read_model_file(path) if has_parts else load_model(path)[1]), checkpoint_path)
            checkpoint_path.seek(0)
        return super().load_from_checkpoint(checkpoint_path, *arguments, **{**keywords, "weights_only": True})

    @property
    def _data(self) -> SystemData | None:
        data = getattr(self.trainer, "datamodule", None)
        return data if isinstance(data, SystemData) else None

    def _rebuild(self, corrector: dict[str, Any]) -> None:
        smoother = self.model.smoother if self._has_smoother_object else self.model.settings["smoother"]
        self.model = Model(smoother, corrector, self.model.post_smooth, self.model.settings["seed"])

    def _settle(self) -> None:
        """Leave no setting open, so that other data cannot replace a trained model by a new one."""
        settings = self.model.settings["corrector"]
        self._open_corrector = settled = {**settings, **completed(Corrector, settings)}
        self.hparams["corrector"] = self.model.settings["corrector"] = settled

    def setup(self, stage: str) -> None:
        if self._open_corrector is not None:
            fitted = corrector_for(self._open_corrector, self._data.equation) if self._data else None
            if fitted and completed(Corrector, fitted) != completed(Corrector, self.model.settings["corrector"]):
                self._rebuild(fitted)
            self._settle()
        if self.trainer.precision == "64-true":
            self.settings = replace(self.settings, precision=64)
            set_types(self.model, lambda *_: torch.float64)
        if stage == "fit":
            # Kept out of the module's own parts, so that checkpoints hold the model alone.
            vars(self)["_own_loss"] = objective.build_loss(self._objective["loss"])

    def forward(self, A: Any, f: Any, iterations: int = 1) -> Tensor:
        """Return the iterate after so many iterations on A u = f from zero, with gradients in the weights.

        Args:
            A: anything that `fns.solve` takes, or an operator of a `SystemData` batch.
            f: one right-hand side or a batch of them, flat or in the grid's shape.
            iterations: how many; they are accelerated as in training.
        """
        f, A = torch.as_tensor(f), as_trainable(A).to(self.device).in_precision(self.settings.real_type)
        require(f.numel() and f.numel() % A.unknowns == 0, f"f has shape {tuple(f.shape)}, but A has {A.unknowns} rows")
        require(A.dtype.is_complex or not f.is_complex(), "f is complex and A is real; give its parts as a batch")
        r = f.to(A.device, A.dtype).reshape(-1, *A.grid)
        size, M = length(r), self.model.setup(A).apply
        return (
            unroll(A, M, r / size, iterations, self.model.acceleration(self.settings.accelerate), True)[0] * size
        ).reshape(f.shape)

    def configure_optimizers(self) -> Any:
        if self.hparams["steps"] is None and 0 < (steps := self.trainer.estimated_stepping_batches) < math.inf:
            self.settings = replace(self.settings, steps=int(steps))
        chosen = self._objective
        optimizer = objective.build_optimizer(chosen["optimizer"], self.parameters(), self.settings.learning_rate)
        if scheduler := objective.build_scheduler(chosen["schedule"], optimizer):
            return {"optimizer": optimizer, "lr_scheduler": scheduler}
        self._first_rates = [group["lr"] for group in optimizer.param_groups]
        return optimizer

    @property
    def progress(self) -> float:
        return min(max(self.global_step / self.settings.steps, self.time_used), 1.0)

    def _loss_and_residual(self, A: Any, f: Tensor, k: int, warm_iterations: int) -> tuple[Tensor, Tensor]:
        """Return both for each system, after k iterations from a residual of norm one."""
        A, accelerate = A.in_precision(self.settings.real_type), self.model.acceleration(self.settings.accelerate)
        size, has_own_loss = length(f), self._own_loss is not None
        # H must not see the answer.
        solution, A = A.solution if has_own_loss else None, A.without_solution()
        f, M = (f / size).to(A.dtype), self.model.setup(A, 1 + self.settings.margin).apply
        solution = None if solution is None else (solution / size).to(A.dtype)
        if warm_iterations:
            # What a few iterations leave behind is the slow part, which a short unrolling would never see.
            with torch.no_grad():
                u, f = unroll(A, M, f, warm_iterations, accelerate, with_solution=solution is not None)
                f, solution = f / length(f), None if solution is None else (solution - u) / length(f)
        u, r = unroll(A, M, f, k, accelerate, with_solution=has_own_loss)
        if has_own_loss:
            return self._users_loss(replace(A, solution=solution), f, u), r
        sizes = length(r).flatten()
        return sizes.log() if self._is_logarithmic else sizes, r

    def _users_loss(self, A: Any, f: Tensor, u: Tensor) -> Tensor:
        """Return one value for each system. A loss gets graphs one at a time, without the rows that fill them up."""
        if isinstance(A, GraphOperator) and A.batch > 1:
            graphs = [(k, A.part([k])) for k in range(A.batch)]
            return torch.cat([self._users_loss(G, part_of(f, [k], G), part_of(u, [k], G)) for k, G in graphs])
        values = self._own_loss(A, f, u).flatten()
        return values if len(values) == len(f) else values.mean().expand(len(f))

    @property
    def _is_logarithmic(self) -> bool:
        return self._own_loss is None and objective.name_of(self.settings.loss) == "log_residual"

    def on_fit_start(self) -> None:
        if isinstance(self._own_loss, nn.Module):
            self._own_loss.to(self.device)

    def _as_batch(self, batch: Any) -> Batch:
        return batch if isinstance(batch, Batch) else from_pairs(batch, self.global_step).to(self.device)

    def _continued(self, stack: Stack, continued: tuple[bool, ...]) -> Stack:
        """Put the residuals that the last step left in place of the right-hand sides of the systems that go on."""
        A, f, members = stack
        f = in_precision(f, self.settings.real_type).clone()
        for earlier, residuals in self._carried:
            if going_on := [place for place in members if continued[place] and place in earlier]:
                taken = residuals[[earlier.index(place) for place in going_on]].to(f)
                f[[members.index(place) for place in going_on]] = padded(taken, f.shape[-1])
        return Stack(A.without_solution(), f, members)

    @opaque
    def training_step(self, batch: Any, batch_idx: int) -> Tensor:
        batch = self._as_batch(batch)
        stacks, warm_iterations = batch.stacks, 0
        if batch.continued is None:
            warm_iterations = int(stream("train", self._seed, batch.number).integers(self.settings.warm_iterations + 1))
        else:
            stacks = [self._continued(stack, batch.continued) for stack in stacks]
        k = self.settings.k_at(self.progress)
        # Dropout draws from the seed and the step, so that a resumed run repeats an uninterrupted one.
        with torch.random.fork_rng([self.device] if self.device.type == "cuda" else []):
            seed = int(stream("train", self._seed, batch.number, self.global_rank, 0).integers(2**62))
            generators = torch.cuda.default_generators[self.device.index] if self.device.type == "cuda" else None
            (generators or torch.default_generator).manual_seed(seed)
            with self._calls.applied_to(self.model, self.device.type):
                losses, left = zip(
                    *(self._loss_and_residual(A, f, k, warm_iterations) for A, f, _ in stacks), strict=True
                )
        running = [] if batch.continued is None else zip(stacks, left, strict=True)
        self._carried = [(stack.members, r.detach()) for stack, r in running]
        loss = torch.cat(losses).mean()
        self._loss = self.trainer.strategy.reduce(loss.detach().clone(), reduce_op="mean")
        return loss

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        size = torch.nn.utils.clip_grad_norm_(self.parameters(), self.settings.clip or math.inf)
        # The step's one transfer to the host. Logging then reads these copies.
        loss, size = torch.stack([self._loss.to(size), size]).cpu()
        if not loss < (math.log(_HOPELESS) if self._is_logarithmic else _HOPELESS):
            raise self.divergence(f"the loss is {float(loss):.3g}")
        # With 16-mixed, the scaler skips a step whose gradient overflows, and tries a smaller scale.
        if not size.isfinite() and getattr(self.trainer.precision_plugin, "scaler", None) is None:
            raise self.divergence("the gradient is not finite")
        # A scheduler, or an optimiser from a subclass's `configure_optimizers`, keeps its own rates.
        is_cosine = objective.name_of(self.settings.schedule) == "cosine"
        for group, first in zip(optimizer.param_groups, self._first_rates, strict=False):
            group["lr"] = first * (self.settings.rate_share_at(self.progress) if is_cosine else 1)
        rate, k = float(optimizer.param_groups[0]["lr"]), self.settings.k_at(self.progress)
        self.log_dict({"train/loss": loss, "train/K": torch.tensor(float(k))}, prog_bar=True, batch_size=1)
        step = torch.tensor(self.global_step + 1.0)
        self.log_dict({"train/grad_norm": size, "train/learning_rate": torch.tensor(rate), "step": step}, batch_size=1)

    def divergence(self, symptom: str) -> Diverged:
        return Diverged(
            f"training diverged at step {self.global_step + 1}: {symptom}. Checkpoints written so far are kept. "
            "Lower hparams.learning_rate or hparams.k_end, or choose another smoother"
        )

    @opaque
    def validation_step(self, batch: Any, batch_idx: int) -> None:
        with without_autocast(self.device.type):  # as in a solve
            for A, f, _ in self._as_batch(batch).stacks:
                self._logarithms.extend(
                    np.log(iterations_needed(self.model, A.without_solution(), f, self.settings)).flat
                )

    def test_step(self, batch: Any, batch_idx: int) -> None:
        self.validation_step(batch, batch_idx)

    def _log_iterations(self, name: str) -> None:
        """Log the geometric mean, which keeps one hard system from hiding progress on the others."""
        sums = torch.tensor([math.fsum(self._logarithms), len(self._logarithms)], device=self.device)
        total, count = self.trainer.strategy.reduce(sums, reduce_op="sum").tolist()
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
        by_place = {
            place: r for members, stack in self._carried for place, r in zip(members, stack.cpu().split(1), strict=True)
        }
        carried = [[by_place[place] for place in sorted(by_place)]] * self.trainer.world_size
        if self._carried and self.trainer.world_size > 1:
            torch.distributed.all_gather_object(carried, carried[0])
        optimizer = next(iter(checkpoint.get("optimizer_states", [])), None)
        state = {"step": self.global_step, "optimizer": optimizer, "carried": carried}
        checkpoint["training"] = state | checkpoint.get("training", {})
        if (data := self._data) is not None and "run" not in checkpoint:
            shared = {key: getattr(data, key) for key in ("batch_size", "validation_systems", "running_steps")}
            hparams = (
                asdict(self.settings) | shared | {"running_from": min(data.running_start / self.settings.steps, 1)}
            )
            checkpoint["run"] = {**self.model.settings, "equation": data.equation_settings, "hparams": hparams}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        stored = checkpoint.get("model", {}).get("corrector", {})
        if self._has_open_form and stored.get("form") == "waves" != self.model.settings["corrector"].get("form"):
            self._rebuild(stored)  # the run keeps the form that "auto" stood for when it began
            self._settle()
        take_precision(self.model, checkpoint.get("weights", {}))
        carried = checkpoint.get("training", {}).get("carried", [])
        if self._trainer is not None and len(carried) == self.trainer.world_size:
            self._carried = [([place], r) for place, r in enumerate(carried[self.trainer.global_rank])]
