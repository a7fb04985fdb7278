"""The `hparams` settings, and the schedules that follow from them."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch

from fns.errors import require
from fns.registry import require_choice, require_count, require_number
from fns.solver.krylov.iterate import ACCELERATIONS


@dataclass(frozen=True)
class HParams:
    """The hyperparameters. Schedules follow the share of `steps` done, or of `max_minutes` if that is larger."""

    steps: int = 1000
    max_minutes: float | None = None
    batch_size: int = 4
    learning_rate: float = 0.05
    final_rate_share: float = 0.001
    k_start: int = 1
    k_end: int = 2
    warm_iterations: int = 0
    running_steps: int = 1
    running_from: float = 0.0
    margin: float = 0.0
    clip: float | None = 1.0
    loss: Any = "log_residual"
    optimizer: Any = "Adam"
    schedule: Any = "cosine"
    accelerate: str = "none"
    precision: int = 64
    validate_every: int = 100
    validation_systems: int = 4
    validation_iterations: int = 80
    validation_rtol: float = 1e-6

    def __post_init__(self) -> None:
        for key in ("steps", "batch_size", "k_start", "k_end", "validate_every", "validation_systems"):
            require_count(f"hparams.{key}", getattr(self, key), 1, 10**9)
        for key in ("running_steps", "validation_iterations"):
            require_count(f"hparams.{key}", getattr(self, key), 1, 10**6)
        require_number("hparams.validation_rtol", self.validation_rtol, 0, 0.5)
        require_number("hparams.margin", self.margin, -1e-9, 10)
        require_number("hparams.running_from", self.running_from, -1e-9, 1)
        require_count("hparams.warm_iterations", self.warm_iterations, 0, 1000)
        require_number("hparams.learning_rate", self.learning_rate, 0, 1e6)
        require_number("hparams.final_rate_share", self.final_rate_share, 0, 1)
        for key in ("clip", "max_minutes"):
            if getattr(self, key) is not None:
                require_number(f"hparams.{key}", getattr(self, key), 0, 1e12)
        for key in ("loss", "optimizer", "schedule"):
            choice = getattr(self, key)
            is_named = isinstance(choice, str) or (isinstance(choice, Mapping) and "name" in choice)
            require(is_named, f"hparams.{key} must be a name, or settings with a name, got {choice!r}")
        require_choice("hparams.accelerate", self.accelerate, ACCELERATIONS)
        require_choice("hparams.precision", self.precision, (32, 64))

    @property
    def real_type(self) -> torch.dtype:
        return torch.float32 if self.precision == 32 else torch.float64

    def k_at(self, progress: float) -> int:
        """K moves linearly from `k_start` to `k_end`, with an equal share of the run for each value."""
        span = self.k_end - self.k_start
        return self.k_start + int(math.copysign(min(int((abs(span) + 1) * progress), abs(span)), span))

    def rate_share_at(self, progress: float) -> float:
        cosine = (1 + math.cos(math.pi * progress)) / 2
        return self.final_rate_share + (1 - self.final_rate_share) * cosine
