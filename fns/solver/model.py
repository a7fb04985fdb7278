"""A smoother and a corrector together: what training produces and solving runs."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import nn

from fns.concurrency import ProcessLock
from fns.correctors import build_corrector
from fns.correctors.base import Approximation, Correction, Corrector, iteration
from fns.operators.operator import Operator
from fns.registry import described, require_choice
from fns.smoothers import build_smoother
from fns.smoothers.base import Smoother

_seeding = ProcessLock()


@dataclass(frozen=True)
class Step:
    """One iteration, set up for an operator: u ← u + apply(f − A u)."""

    apply: Approximation
    correction: Correction


class Model(nn.Module):
    """Built from plain settings, which are what a checkpoint stores. The global random state is left untouched."""

    def __init__(
        self, smoother: Mapping[str, Any], corrector: Mapping[str, Any], post_smooth: bool = False, seed: int = 0
    ) -> None:
        super().__init__()
        require_choice("post_smooth", post_smooth, (True, False))
        parts = {"smoother": described(Smoother, smoother), "corrector": described(Corrector, corrector)}
        self.settings: dict[str, Any] = copy.deepcopy({**parts, "post_smooth": post_smooth, "seed": seed})
        self.post_smooth = post_smooth
        with _seeding(), torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(seed)
            self.smoother = build_smoother(smoother)
            self.corrector = build_corrector(corrector)

    @property
    def symmetric(self) -> bool:
        """Whether an iteration is a Hermitian operator when A is, so that CG applies."""
        mirrored = not self.smoother.smooths or (self.post_smooth and self.smoother.symmetric)
        return mirrored and self.corrector.symmetric

    def setup(self, A: Operator, gain: float = 1.0) -> Step:
        """`gain` multiplies H."""
        correction = self._correction(A)
        correct = correction.apply if gain == 1 else lambda r: correction.apply(r) * gain
        return Step(iteration(A, self.smoother, correct, self.post_smooth), correction)

    def _correction(self, A: Operator) -> Correction:
        if len(A.coefficients) > 1 and not (self.corrector.batched and A.is_constant):
            own = [self._correction(replace(A, coefficients=planes)) for planes in A.coefficients.split(1)]
            return replace(own[0], apply=lambda r: torch.cat([H.apply(r[k : k + 1]) for k, H in enumerate(own)]))
        correction = self.corrector.setup(A, self.smoother)
        return correction if isinstance(correction, Correction) else Correction(correction, self.corrector.name)

    def on(self, device: torch.device) -> "Model":
        """This model, or a copy of it on `device`: shipped models are shared and must not move."""
        return self if all(p.device == device for p in self.parameters()) else copy.deepcopy(self).to(device)

    def symmetrised(self) -> "Model":
        """The nearest model whose smoothing is symmetric, for CG and for use as a preconditioner."""
        if self.symmetric:
            return self
        neutral = {"name": "jacobi", "safe": True} if self.corrector.multilevel else {"name": "none"}
        return self.with_smoother(self.settings["smoother"] if self.smoother.symmetric else neutral, post_smooth=True)

    def linearised(self) -> "Model":
        """The nearest model whose iteration is a linear operator."""
        neutral = {"name": "jacobi" if self.corrector.multilevel else "none"}
        if self.smoother.linear:
            model = self.with_corrector(self.settings["corrector"], self.post_smooth)
        else:
            model = self.with_smoother(neutral, post_smooth=False)
        model.corrector = self.corrector.linearised()
        return model

    def untrained(self) -> "Model":
        """The same model as it was before its first training step."""
        return Model(**self.settings)

    def with_smoother(self, smoother: Mapping[str, Any], post_smooth: bool) -> "Model":
        model = Model(smoother, self.settings["corrector"], post_smooth)
        model.corrector = self.corrector
        return model

    def with_corrector(self, corrector: Mapping[str, Any], post_smooth: bool) -> "Model":
        model = Model(self.settings["smoother"], corrector, post_smooth)
        model.smoother = self.smoother
        return model
