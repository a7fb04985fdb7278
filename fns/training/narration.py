"""What a run says about itself: at its start, in `train.log`, and in the plot of its loss."""

from pathlib import Path
from typing import Any

from lightning import Callback, Trainer

from fns.equations.base import stream
from fns.evaluation.plotting import COLOURS, new_figure, save_figure
from fns.formats.run_log import RunLog
from fns.operators.operator import Operator
from fns.training import ranks
from fns.training.metric import some_converged
from fns.training.objective import name_of
from fns.training.resume import Start

_PAPERS_SMOOTHERS = ("jacobi", "chebyshev", "krylov", "conv", "stencil_conv")


def _paper_or_not(start: Start) -> str:
    equation, model = start.experiment.equation, start.experiment.model
    if model.corrector.name == "paper":
        return "This is the paper's network for H (Cui, Jiang, Liu and Shu, 2022)."
    A = equation.sample("train", min(equation.train_sizes or ()), stream("train", 0))[0]
    said = f"This is not the paper's network: H is `{model.corrector.name}`."
    if isinstance(A, Operator) and A.is_constant and A.dim == 2 and not A.dtype.is_complex and max(A.radii) <= 1:
        smoother = f" smoother={model.smoother.name}" if model.smoother.name in _PAPERS_SMOOTHERS else ""
        return f"{said} For that, run:\n  python train.py equation={equation.name}{smoother} corrector=paper"
    other = "python train.py equation=helmholtz smoother=krylov corrector=paper"
    return f"{said} That one reads only a constant 3×3 stencil, as in:\n  {other}"


def introduction(start: Start, options: dict[str, Any], destination: str) -> str:
    experiment, step = start.experiment, start.state.get("step", 0)
    model, hparams = experiment.model, experiment.hparams
    counts = [sum(weight.numel() for weight in part.parameters()) for part in (model.corrector, model.smoother)]
    minutes = "" if hparams.max_minutes is None else f" or {hparams.max_minutes:g} minutes"
    iterations = f"{hparams.k_start}" + (f" to {hparams.k_end}" if hparams.k_end != hparams.k_start else "")
    accelerate = model.acceleration(hparams.accelerate)
    parts = f"corrector `{model.corrector.name}` and smoother `{model.smoother.name}`"
    optimiser = f"{name_of(hparams.optimizer)}, {name_of(hparams.schedule)} schedule"
    lines = {
        "Training": f"{parts} on {experiment.equation.name}",
        "Parameters": f"{sum(counts):,} ({counts[0]:,} in the corrector, {counts[1]:,} in the smoother)",
        "Loss": f"{name_of(hparams.loss)} after {iterations} iteration(s), accelerate={accelerate}",
        "Optimiser": f"{optimiser}, {hparams.steps} steps{minutes}",
        "Device": f"{options['accelerator']}, {ranks.world_size(options)} process(es)",
        "W&B": destination,
        "Start": f"resumes from step {step} of {start.checkpoint}" if start.checkpoint else "step 0",
        **experiment.equation.notes(),
    }
    return "\n".join([*(f"{key + ':':12}{text}" for key, text in lines.items()), _paper_or_not(start)])


class History(Callback):
    """Keeps the losses, and notes each validation in the log."""

    def __init__(self, log: RunLog) -> None:
        self.log_file, self.losses, self.validations = log, dict[int, float](), dict[int, float]()

    def on_train_batch_end(self, trainer: Trainer, *_: Any, **__: Any) -> None:
        self.losses[trainer.global_step] = float(trainer.callback_metrics["train/loss"])

    def on_validation_end(self, trainer: Trainer, pl_module: Any) -> None:
        step, metric = trainer.global_step, float(trainer.callback_metrics["val/iterations"])
        if some_converged(metric):
            self.validations[step] = metric
        loss = f"loss {self.losses[step]:.4g}, " if step in self.losses else ""
        self.log_file.note(
            f"step {step}: {loss}validation " + (f"{metric:.4g} iterations" if step in self.validations else "failed")
        )

    def plot(self, path: Path, loss: str) -> None:
        if not self.losses:
            return
        figure, (training, validation) = new_figure(1, 2)
        training.plot(list(self.losses), list(self.losses.values()), color=COLOURS[0], linewidth=0.7)
        training.set(xlabel="step", title="training loss")
        training.set_ylabel(loss, parse_math=False)
        validation.plot(list(self.validations), list(self.validations.values()), "o-", color=COLOURS[1])
        validation.set(xlabel="step", ylabel="iterations", title="validation", xlim=training.get_xlim())
        validation.set_yscale("log" if self.validations else "linear")
        save_figure(figure, path)
