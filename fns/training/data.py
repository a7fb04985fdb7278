"""Seeded systems, made on demand. A batch depends only on the seed and the step."""

from dataclasses import dataclass

import torch
from lightning import LightningDataModule
from torch import Tensor
from torch.utils.data import DataLoader, Dataset

from fns.equations.base import Equation, stream
from fns.operators.operator import Operator
from fns.training.hparams import HParams

System = tuple[Operator, Tensor]


@dataclass(frozen=True)
class Batch:
    systems: list[System]
    warm_iterations: int = 0
    # Which systems go on from where the last step left their iteration.
    continued: tuple[bool, ...] = ()

    def to(self, device: torch.device, **_: object) -> "Batch":
        return Batch([(A.to(device), f.to(device)) for A, f in self.systems], self.warm_iterations, self.continued)

    def stacked(self) -> list[System]:
        """The systems as one batched system if they are constant stencils on one grid, else one by one."""
        operators, sides = zip(*self.systems, strict=True)
        layouts = {(A.offsets, A.grid, A.periodic, A.dtype) for A in operators}
        if len(layouts) > 1 or not all(A.is_constant for A in operators):
            return self.systems
        return [(Operator.stack(operators), torch.cat(sides))]


class _Steps(Dataset[Batch]):
    def __init__(self, data: "SystemData", rank: int, ranks: int) -> None:
        self.data, self.rank, self.ranks = data, rank, ranks

    def __len__(self) -> int:
        return self.data.settings.steps - self.data.first_step

    def __getitem__(self, index: int) -> Batch:
        return self.data.training_batch(self.data.first_step + index, self.rank, self.ranks)


class SystemData(LightningDataModule):
    """Training, validation and test systems of any equation, from three separate random streams."""

    def __init__(self, equation: Equation, hparams: HParams, seed: int, first_step: int = 0) -> None:
        super().__init__()
        self.equation, self.settings, self.seed, self.first_step = equation, hparams, seed, first_step
        self.sizes = list(equation.train_sizes or ())

    def training_batch(self, step: int, rank: int = 0, ranks: int = 1) -> Batch:
        """This rank's share of the global batch."""
        size, first = self.settings.batch_size, round(self.settings.running_from * self.settings.steps)
        running = self.settings.running_steps if step >= first else 1
        systems, continued = [], []
        for index in range(rank, size, ranks):
            # Staggered, so that a batch holds early and late iterations.
            turn, age = divmod(step + index * running // size, running)
            n = self.sizes[turn % len(self.sizes)]
            systems.append(self.equation.sample("train", n, stream("train", self.seed, turn, index)))
            continued.append(age > 0 and step > first)
        warm_iterations = int(stream("train", self.seed, step).integers(self.settings.warm_iterations + 1))
        return Batch(systems, warm_iterations if running == 1 else 0, tuple(continued))

    def train_dataloader(self) -> DataLoader[Batch]:
        rank, ranks = (self.trainer.global_rank, self.trainer.world_size) if self.trainer else (0, 1)
        return _loader(_Steps(self, rank, ranks))

    def val_dataloader(self) -> DataLoader[Batch]:
        """The same systems for every seed, so that the metric compares runs."""
        indices = range(self.settings.validation_systems)
        n = max(self.sizes)
        return _loader([Batch([self.equation.sample("validation", n, stream("validation", i))]) for i in indices])

    def test_dataloader(self) -> DataLoader[Batch]:
        return _loader([Batch([self.equation.test_system(case, 0)]) for case in self.equation.cases()])


def _loader(batches: Dataset[Batch] | list[Batch]) -> DataLoader[Batch]:
    # Its own generator keeps the loader from drawing on the global one.
    return DataLoader(batches, batch_size=None, generator=torch.Generator())  # type: ignore[arg-type]
