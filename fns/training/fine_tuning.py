"""Fine-tuning a model on a user's own sequence of systems, and measuring whether that paid."""

import copy
import math
import os
import time
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, cast

import numpy as np
import torch
from lightning import Callback, Trainer
from lightning.pytorch.plugins.environments import LightningEnvironment
from torch import Tensor
from torch.utils.data import DataLoader, IterableDataset

from fns.equations.base import stream, white_noise
from fns.errors import InputError, require
from fns.models.files import model_contents, write_checkpoint
from fns.models.methods.learned import GivenModel
from fns.models.model import Model
from fns.operators.operator import Operator
from fns.preconditioners.method import Tier
from fns.registry import require_count, require_number
from fns.runtime.threads import in_own_threads
from fns.solver.selection.choice import Choice
from fns.solver.selection.table import TABLE
from fns.solver.solver import solve
from fns.solver.system import System
from fns.solver.tensors.vectors import as_columns, largest_entry
from fns.structure.layout import as_operator
from fns.training.batch import Batch
from fns.training.fit import quiet_lightning
from fns.training.module import Diverged, FNSModule

_HELD_OUT_SHARE = 0.2  # of the systems, for the timing
_MOST_HELD_OUT = 5
_REPEATS = 3  # of that timing
# A gain below this cannot be told from timing noise.
_LEAST_GAIN = 1.05
_MOST_ITERATIONS = 500  # of a timed solve
_UNROLLED = 6  # the most iterations that the loss sees
_LEARNING_RATE = 0.01


@dataclass(frozen=True)
class FineTuning:
    """The outcome of `fine_tune`. Pairs are (before, after), as means over the held-out systems with set-up.

    Attributes:
        model: what to pass as `model=` from now on: the new file if there was a gain, otherwise the old model.
        improved: whether there was a gain, and the file was written.
        seconds: per solve; infinite if one did not converge.
        iterations: likewise.
        held_out: how many systems, from the end of the sequence, were not trained on.
        training_seconds: the whole call.

    Example:
        >>> FineTuning("mine.ckpt", True, (0.75, 0.25), (9, 4), 5, 300).solves_to_pay_back
        600
    """

    model: str
    improved: bool
    seconds: tuple[float, float]
    iterations: tuple[float, float]
    held_out: int
    training_seconds: float

    @property
    def gain(self) -> float:
        return self.seconds[0] / self.seconds[1] if math.isfinite(self.seconds[1]) else 0.0

    @property
    def solves_to_pay_back(self) -> int | None:
        saved = self.seconds[0] - self.seconds[1]
        return max(math.ceil(self.training_seconds / saved), 1) if self.improved else None

    def __str__(self) -> str:
        before, after = (
            f"{1e3 * seconds:.0f} ms ({iterations:.1f} iterations)" if math.isfinite(seconds) else "no convergence"
            for seconds, iterations in zip(self.seconds, self.iterations, strict=True)
        )
        figures = f"On {self.held_out} held-out system(s): {before} before, {after} after, a gain of {self.gain:.2f}."
        if not self.improved:
            return f"{figures}\nThat is too little, so nothing was written. Keep model={self.model!r}."
        payback = (
            f"The {self.training_seconds:.0f} s of training pay for themselves after {self.solves_to_pay_back} solves."
        )
        return f"{figures}\n{payback} Use model={self.model!r}."


class _Examples(IterableDataset[Batch]):
    """The training examples.

    Later systems come more often. White noise keeps the model good for other sources, as in an adjoint solve.
    """

    def __init__(self, systems: list[tuple[Operator, Tensor | None]], seed: int) -> None:
        self.systems, self.seed = systems, seed

    def __iter__(self) -> Iterator[Batch]:
        for step in range(10**9):
            rng = stream("train", self.seed, step)
            A, b = self.systems[int(len(self.systems) * rng.uniform() ** 0.5)]
            if b is None or rng.uniform() < 0.5:
                b = white_noise(A, rng)
                b -= b.mean()  # which keeps all-Neumann systems solvable
            yield Batch([(A, b)], step)


class _Clock(Callback):
    def __init__(self, seconds: float) -> None:
        self.start, self.seconds = time.monotonic(), seconds

    def on_train_batch_end(self, trainer: Trainer, pl_module: Any, *_: Any, **__: Any) -> None:
        pl_module.time_used = (time.monotonic() - self.start) / self.seconds
        trainer.should_stop = pl_module.time_used >= 1


@in_own_threads
def _as_the_model_sees_it(A: Operator, b: Tensor | None, choice: Choice) -> tuple[System, Tensor | None]:
    system = System(A, choice)
    b = None if b is None else system.rows.inner_source(b)
    return system, b if b is not None and b.any() and b.is_complex() == A.dtype.is_complex else None


def _read(index: int, matrix: Any, b: Any) -> tuple[Operator, Tensor | None]:
    try:
        A = as_operator(matrix).to(torch.device("cpu"))
        A = type(A)(A.offsets, A.coefficients.detach(), A.grid, A.periodic)
        if b is None:
            return A, None
        column = as_columns("b", b, A.unknowns, A.grid)[0][:1].detach().cpu()
        require(largest_entry("b", column), "b is zero; leave the right-hand sides out, or give the real ones")
    except InputError as error:
        raise InputError(f"system {index + 1}: {error}") from error
    return A, column.to(torch.promote_types(column.dtype, A.dtype)).reshape(1, *A.grid)


def _starting_model(system: System) -> Model:
    """Return the one asked for, or else the first shipped one that suits."""
    methods: list[Any] = [row.method for row in TABLE if row.method.tier is Tier.LEARNED]
    methods = [method for method in methods if not system.choice.why_not(method.name, method.tier)]
    methods = [method for method in methods if not method.refusal(system.plan.system)]
    methods.sort(key=lambda method: method.name != system.plan.first()[0].method.name)
    model = system.choice.model or next((method.model_for(system.plan.system) for method in methods), None)
    if model is None or not any(True for _ in model.parameters()):
        remedy = "give model= the name of a shipped model or a checkpoint"
        raise InputError(f"model={system.choice.name!r} has no weights to tune for these systems; {remedy}")
    return copy.deepcopy(model)


def _at_fixed_cost(model: Model) -> Model:
    """Return a model with the same parameters.

    Passes that go on until a reduction is reached would let training buy it with time.
    """
    if not (corrector := model.settings["corrector"]).get("reduction"):
        return model
    fixed = Model(**{**model.settings, "corrector": {**corrector, "reduction": 0.0}})
    fixed.load_state_dict(model.state_dict(keep_vars=True), assign=True)
    return fixed


def _train(model: Model, examples: _Examples, accelerate: str, iterations: float, seconds: float, single: bool) -> None:
    # Trained only on what earlier iterations leave, a model chases a few resonances and gets worse at all else.
    k, warm = int(np.clip(iterations / 2, 2, _UNROLLED)), int(np.clip(iterations - 2 * _UNROLLED, 0, 15))
    schedule: dict[str, Any] = {"k_start": k, "k_end": k, "warm_iterations": warm, "steps": 10**9}
    module = FNSModule(
        **model.settings,
        **schedule,
        learning_rate=_LEARNING_RATE,
        clip=0.2,
        accelerate=accelerate,
        precision=32 if single else 64,
    )
    module.model = model.train()
    off: dict[str, Any] = dict.fromkeys(
        ("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"), False
    )
    with quiet_lightning():
        trainer = Trainer(
            accelerator="cpu",
            devices=1,
            max_epochs=1,
            limit_val_batches=0,
            callbacks=[_Clock(seconds)],
            plugins=[LightningEnvironment()],
            **off,
        )
        trainer.fit(module, DataLoader(examples, batch_size=None, generator=torch.Generator()))


def _timed(systems: list[tuple[Any, Any]], models: list[Any], rtol: float, repeats: int) -> list[list[float]]:
    """Seconds and iterations for each model. They take turns, so that a slow spell of the machine hits all."""
    figures = np.full((repeats, len(systems), len(models), 2), math.inf)
    for repeat, k, m in np.ndindex(figures.shape[:3]):
        start = time.perf_counter()
        result = solve(*systems[k], model=models[m], rtol=rtol, maxiter=_MOST_ITERATIONS, check=False)
        if result.converged:
            figures[repeat, k, m] = time.perf_counter() - start, result.iterations
    return np.median(figures, 0).mean(0).tolist()


def fine_tune(
    matrices: Sequence[Any],
    output: str | os.PathLike[str],
    right_hand_sides: Sequence[Any] | None = None,
    *,
    model: str | os.PathLike[str] = "auto",
    minutes: float = 5.0,
    rtol: float = 1e-6,
    seed: int = 0,
) -> FineTuning:
    """Train on the first four fifths of a sequence, time the rest before and after, and keep the faster model.

    Args:
        matrices: two or more systems on a grid, in any form that `fns.solve` takes, in the order in which they arose.
        output: the checkpoint to write if there is a gain.
        right_hand_sides: one for each matrix; None takes white noise.
        model: what solves them now. "auto" starts from the shipped model that suits them.
        minutes: the time to train; the timing comes on top.
        rtol: the tolerance of the timed solves.
        seed: of the order and the noise in training.

    Example:
        >>> import fns
        >>> sides = dict.fromkeys([(0, 1), (0, -1), (1, 0), (-1, 0)], -1)
        >>> steps = [fns.Stencil({(0, 0): 4 + shift, **sides}, (20, 20)) for shift in (0.1, 0.2, 0.3)]
        >>> fine_tune(steps, "mine.ckpt", model="diffusion_2d", minutes=0.01).held_out
        1
    """
    start, output = time.monotonic(), Path(output).expanduser()
    require_number("minutes", minutes, 0, 1e6)
    require_number("rtol", rtol, 0, 1)
    require_count("seed", seed, 0, 2**32 - 1)
    require(
        output.suffix == ".ckpt" and not output.is_dir(), f"output must be a file name ending in .ckpt, got {output}"
    )
    folder = next(parent for parent in output.resolve().parents if parent.exists())
    require(folder.is_dir() and os.access(folder, os.W_OK), f"cannot write in {folder}; choose another output")
    enough = isinstance(matrices, list | tuple) and len(matrices) > 1
    require(enough, "fine-tuning needs a list of two or more matrices, because the last ones are held out")
    sides = [None] * len(matrices) if right_hand_sides is None else list(right_hand_sides)
    require(len(sides) == len(matrices), f"there are {len(matrices)} matrices and {len(sides)} right-hand sides")
    held = min(math.ceil(_HELD_OUT_SHARE * len(matrices)), _MOST_HELD_OUT)
    choice, examples, tests = Choice.of(model, True), [], []
    with torch.no_grad():
        for index, (matrix, given) in enumerate(zip(matrices, sides, strict=True)):
            A, b = _read(index, matrix, given)
            if index < len(matrices) - held:
                system, b = _as_the_model_sees_it(A, b, choice)
                examples.append((cast(Operator, system.rows.inner), b))
            else:
                b = A.apply(white_noise(A, stream("test", index))) if b is None and system.null_space else b
                tests.append((matrix, (white_noise(A, stream("test", index)) if b is None else b).flatten()))
        tuned = _starting_model(system)
        for inner, _ in examples:
            tuned.setup(inner)  # which refuses a system of another kind now, and not in the middle of training
        method = GivenModel(tuned, "").iteration(system.plan.system)
        iterations = _timed([(inner, inner.apply(white_noise(inner, stream("validation")))[0])], [tuned], rtol, 1)[0][1]
    with suppress(Diverged), torch.enable_grad():  # the timing then keeps the old model
        single = method.precision == torch.float32
        _train(_at_fixed_cost(tuned), _Examples(examples, seed), method.accelerate, iterations, 60 * minutes, single)
    tuned.eval()
    with torch.no_grad():
        before, after = _timed(tests, [model, tuned], rtol, _REPEATS)
    if improved := before[0] > _LEAST_GAIN * after[0]:
        write_checkpoint(output, model_contents(tuned))
    seconds, counts = (before[0], after[0]), (before[1], after[1])
    return FineTuning(
        os.fspath(output if improved else model), improved, seconds, counts, held, time.monotonic() - start
    )
