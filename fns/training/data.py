"""Seeded systems, made on demand. A batch depends only on the seed and on how many came before it."""

from collections.abc import Mapping
from typing import Any, cast

import torch
from lightning import LightningDataModule
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, DistributedSampler

from fns.equations import build_equation
from fns.equations.base import Equation, stream
from fns.errors import require
from fns.operators.operator import Operator
from fns.registry import described, require_count

System = tuple[Operator, Tensor]


class Batch:
    """In a running iteration, `continued` says which systems go on from where the last batch left them.

    It is no dataclass, because Lightning would take that apart to convert its tensors.
    """

    def __init__(self, systems: list[System], number: int = 0, continued: tuple[bool, ...] | None = None) -> None:
        self.systems, self.number, self.continued = systems, number, continued

    def to(self, device: torch.device, **_: object) -> "Batch":
        return Batch([(A.to(device), f.to(device)) for A, f in self.systems], self.number, self.continued)


def stacked(systems: list[System]) -> list[System]:
    """The systems as one batched system if they share a grid and a pattern, else one by one."""
    operators, sides = zip(*systems, strict=True)
    if not all(isinstance(A, Operator) for A in operators):
        return systems
    if len({(A.offsets, A.grid, A.periodic, A.dtype, A.is_constant) for A in operators}) > 1 or len(systems) == 1:
        return systems
    return [(Operator.stack(operators), torch.cat(sides))]


class _Fresh(Dataset[Batch]):
    """Whatever the index, the next batch of the stream, so that no epoch and no resumed run repeats one."""

    def __init__(self, data: "SystemData") -> None:
        self.data = data

    def __len__(self) -> int:
        return self.data.steps_per_epoch

    def __getitem__(self, index: int) -> Batch:
        return self.data.training_batch(self.data.batches_used, *self.data.share)


class SystemData(LightningDataModule):
    """Training, validation and test systems of one equation, from three separate random streams.

    Args:
        equation: its name, its settings with a "name", or an `Equation`.
        batch_size: systems per step, over all ranks.
        steps_per_epoch: batches per epoch; every epoch has new ones.
        validation_systems: how many; they are the same for every seed, so that the metric compares runs.
        seed: of the training stream.
        running_steps: steps for which a system stays in the batch and its iteration runs on.
        running_start: the step from which that holds.
        **settings: more settings of the equation, such as `train_sizes`.

    Example:
        >>> A, f = SystemData("poisson", train_sizes=[16]).training_batch(0).systems[0]
        >>> A.grid
        (15, 15)
    """

    def __init__(
        self,
        equation: str | Mapping[str, Any] | Equation = "anisotropy",
        batch_size: int = 4,
        steps_per_epoch: int = 100,
        validation_systems: int = 4,
        seed: int = 0,
        running_steps: int = 1,
        running_start: int = 0,
        **settings: Any,
    ) -> None:
        super().__init__()
        counts = {"batch_size": batch_size, "steps_per_epoch": steps_per_epoch, "running_steps": running_steps}
        for key, value in {**counts, "validation_systems": validation_systems}.items():
            require_count(key, value, 1, 10**9)
        require_count("seed", seed, 0, 2**32 - 1)
        self.equation_settings = described(Equation, equation) | settings
        is_ready = isinstance(equation, Equation) and not settings
        self.equation = cast(Equation, equation) if is_ready else build_equation(self.equation_settings)
        self.batch_size, self.steps_per_epoch, self.validation_systems = batch_size, steps_per_epoch, validation_systems
        self.seed, self.running_steps, self.running_start = seed, running_steps, running_start
        self.batches_used = 0

    @property
    def share(self) -> tuple[int, int]:
        """This process's rank, and the number of ranks."""
        return (self.trainer.global_rank, self.trainer.world_size) if self.trainer else (0, 1)

    def training_batch(self, step: int, rank: int = 0, ranks: int = 1) -> Batch:
        """This rank's share of the global batch."""
        running, sizes = self.running_steps if step >= self.running_start else 1, self.equation.train_sizes or ()
        systems, continued = [], []
        for index in range(rank, self.batch_size, ranks):
            # Staggered, so that a batch holds early and late iterations.
            turn, age = divmod(step + index * running // self.batch_size, running)
            systems.append(
                self.equation.sample("train", sizes[turn % len(sizes)], stream("train", self.seed, turn, index))
            )
            continued.append(age > 0 and step > self.running_start)
        return Batch(systems, step, tuple(continued) if running > 1 else None)

    def train_dataloader(self) -> DataLoader[Batch]:
        ranks = self.share[1]
        require(self.batch_size % ranks == 0, f"batch_size={self.batch_size} must be a multiple of the {ranks} ranks")
        return self._loader(_Fresh(self))

    def val_dataloader(self) -> DataLoader[Batch]:
        n, indices = max(self.equation.train_sizes or ()), range(self.validation_systems)
        return self._shared([self.equation.sample("validation", n, stream("validation", i)) for i in indices])

    def test_dataloader(self) -> DataLoader[Batch]:
        return self._shared([self.equation.test_system(case, 0) for case in self.equation.cases()])

    def _shared(self, systems: list[System]) -> DataLoader[Batch]:
        """Every rank gets as many batches as the others, if need be empty ones."""
        rank, ranks = self.share
        return self._loader([Batch(systems[k + rank : k + rank + 1]) for k in range(0, len(systems), ranks)])

    @staticmethod
    def _loader(batches: Any) -> DataLoader[Batch]:
        # The batches are this rank's already, and this sampler tells Lightning so. Its own generator keeps the loader
        # from drawing on the global one.
        sampler: Any = DistributedSampler(batches, num_replicas=1, rank=0, shuffle=False)
        return DataLoader(batches, batch_size=None, sampler=sampler, generator=torch.Generator())

    def on_after_batch_transfer(self, batch: Batch, dataloader_idx: int) -> Batch:
        if self.trainer is not None and self.trainer.training:
            self.batches_used = batch.number + 1
        return batch

    def state_dict(self) -> dict[str, Any]:
        return {"batches_used": self.batches_used}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.batches_used = state_dict["batches_used"]
