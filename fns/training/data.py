"""Seeded systems, made on demand. A batch depends only on the seed and on how many came before it."""

import copy
from collections.abc import Mapping
from typing import Any, cast

import torch
from lightning import LightningDataModule
from torch.utils.data import DataLoader, Dataset, DistributedSampler, get_worker_info

from fns.equations import build_equation
from fns.equations.base import Equation, stream
from fns.errors import require
from fns.registry import described, require_count
from fns.training.batch import Batch, System

_USUAL_BATCH = 4


def rounded_up(batch_size: int, ranks: int) -> int:
    return batch_size + -batch_size % ranks


class _Fresh(Dataset[Batch]):
    """The next batches of the stream, so that no epoch and no resumed run repeats one."""

    def __init__(self, data: "SystemData") -> None:
        self.data, self.share = data, data.share

    def __len__(self) -> int:
        return self.data.steps_per_epoch

    def __getitem__(self, index: int) -> Batch:
        # A worker's copy of the count stays as it was when the epoch began.
        ahead = 0 if get_worker_info() is None else index
        return self.data.training_batch(self.data.batches_used + ahead, *self.share)

    def __getstate__(self) -> dict[str, Any]:
        """A worker that is spawned has no use for the Trainer, which may not be picklable."""
        data = copy.copy(self.data)
        data.trainer = None
        return {"data": data, "share": self.share}


class SystemData(LightningDataModule):
    """Training, validation and test systems of one equation, from three separate random streams.

    Args:
        equation: its name, its settings with a "name", or an `Equation`.
        batch_size: systems per step, over all ranks. None takes four, rounded up to a multiple of the ranks.
        steps_per_epoch: batches per epoch; every epoch has new ones.
        validation_systems: how many; they are the same for every seed, so that the metric compares runs.
        seed: of the training stream.
        running_steps: steps for which a system stays in the batch and its iteration runs on.
        running_start: the step from which that holds.
        num_workers: processes that make training batches ahead of time. The batches are the same for any number.
        **settings: more settings of the equation, such as `train_sizes`.

    Example:
        >>> A, f = SystemData("poisson", train_sizes=[16]).training_batch(0).systems[0]
        >>> A.grid
        (15, 15)
    """

    def __init__(
        self,
        equation: str | Mapping[str, Any] | Equation = "anisotropy",
        batch_size: int | None = None,
        steps_per_epoch: int = 100,
        validation_systems: int = 4,
        seed: int = 0,
        running_steps: int = 1,
        running_start: int = 0,
        num_workers: int = 0,
        **settings: Any,
    ) -> None:
        super().__init__()
        self._has_own_size, batch_size = batch_size is not None, _USUAL_BATCH if batch_size is None else batch_size
        require_count("num_workers", num_workers, 0, 1024)
        counts = {"batch_size": batch_size, "steps_per_epoch": steps_per_epoch, "running_steps": running_steps}
        for key, value in {**counts, "validation_systems": validation_systems}.items():
            require_count(key, value, 1, 10**9)
        require_count("seed", seed, 0, 2**32 - 1)
        self.equation_settings = described(Equation, equation) | settings
        is_ready = isinstance(equation, Equation) and not settings
        self.equation = cast(Equation, equation) if is_ready else build_equation(self.equation_settings)
        self.batch_size, self.steps_per_epoch, self.validation_systems = batch_size, steps_per_epoch, validation_systems
        self.seed, self.running_steps, self.running_start = seed, running_steps, running_start
        self.num_workers, self.batches_used = num_workers, 0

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
            n, rng = sizes[turn % len(sizes)], stream("train", self.seed, turn, index)
            systems.append(self.equation.sample("train", n, rng, turn * self.batch_size + index))
            continued.append(age > 0 and step > self.running_start)
        return Batch(systems, step, tuple(continued) if running > 1 else None)

    def train_dataloader(self) -> DataLoader[Batch]:
        ranks = self.share[1]
        if not self._has_own_size:
            self.batch_size = rounded_up(_USUAL_BATCH, ranks)
        require(self.batch_size % ranks == 0, f"batch_size={self.batch_size} must be a multiple of the {ranks} ranks")
        return self._loader(_Fresh(self), self.num_workers)

    def val_dataloader(self) -> DataLoader[Batch]:
        n, indices = max(self.equation.train_sizes or ()), range(self.validation_systems)
        systems = [self.equation.sample("validation", n, stream("validation", i), i) for i in indices]
        return self._shared(systems, max(self.batch_size // self.share[1], _USUAL_BATCH))

    def test_dataloader(self) -> DataLoader[Batch]:
        cases = self.equation.cases()
        return self._shared([self.equation.test_system(case, k) for case in cases for k in range(case.systems)], 1)

    def _shared(self, systems: list[System], per_batch: int) -> DataLoader[Batch]:
        """Every rank gets as many batches as the others, if need be empty ones."""
        rank, ranks = self.share
        step = per_batch * ranks
        return self._loader([Batch(systems[k + rank : k + step : ranks]) for k in range(0, len(systems), step)])

    @staticmethod
    def _loader(batches: Any, workers: int = 0) -> DataLoader[Batch]:
        # The batches are this rank's already, and this sampler tells Lightning so. Its own generator keeps the loader
        # from drawing on the global one.
        sampler: Any = DistributedSampler(batches, num_replicas=1, rank=0, shuffle=False)
        return DataLoader(batches, batch_size=None, sampler=sampler, num_workers=workers, generator=torch.Generator())

    def on_before_batch_transfer(self, batch: Any, dataloader_idx: int) -> Any:
        if self.trainer is not None and self.trainer.training and isinstance(batch, Batch):
            if batch.number < self.batches_used:  # persistent workers of a subclass's loader begin again each epoch
                batch = self.training_batch(self.batches_used, *self.share)
            self.batches_used = batch.number + 1
        return batch

    def state_dict(self) -> dict[str, Any]:
        return {"batches_used": self.batches_used}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.batches_used = state_dict["batches_used"]
