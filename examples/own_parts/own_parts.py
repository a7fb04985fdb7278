"""An equation, a smoother and a corrector of one's own. From this folder:

fns-train --config-dir conf equation=screened smoother=weighted_sweeps
fns-evaluate checkpoint=outputs/<date>/<time>/checkpoints/best.ckpt 'imports=[own_parts]'
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from scipy.ndimage import gaussian_filter

import fns


@fns.register
class Screened(fns.Equation):
    """−Δu + c u, where c is a smooth random field whose mean is up to `most_screening` in grid units."""

    name = "screened"
    most_screening: float = 0.5

    def draw(self, n: int, rng: np.random.Generator) -> dict[str, float]:
        return {"screening": rng.uniform(0, self.most_screening)}

    def operator(self, n: int, rng: np.random.Generator, parameters: dict[str, float]) -> fns.Stencil:
        grid = (n - 1, n - 1)
        field = gaussian_filter(rng.standard_normal(grid), 3)
        c = parameters["screening"] * np.exp(field / field.std())
        return fns.Stencil({(0, 0): 4 + c, (0, 1): -1, (0, -1): -1, (1, 0): -1, (-1, 0): -1}, grid)


@fns.register
class WeightedSweeps(fns.Smoother):
    """Jacobi with a learned weight for each sweep."""

    name = "weighted_sweeps"
    symmetric = True

    def __init__(self, sweeps: int = 3) -> None:
        super().__init__()
        self.weights = torch.nn.Parameter(torch.linspace(0.5, 0.9, sweeps))

    def setup(self, A: Any) -> Callable[[torch.Tensor, torch.Tensor | None], torch.Tensor]:
        def sweep(f: torch.Tensor, u: torch.Tensor | None) -> torch.Tensor:
            u = torch.zeros_like(f) if u is None else u
            for weight in self.weights:
                u = u + weight * A.residual(u, f) / A.diagonal
            return u

        return sweep


@fns.register
class SmallConvNet(fns.Corrector):
    name = "small_conv_net"
    batched = "all"

    def __init__(self, width: int = 8) -> None:
        super().__init__()
        self.layers = torch.nn.Sequential(
            torch.nn.Conv2d(1, width, 5, padding=2, bias=False),
            torch.nn.LeakyReLU(0.5),
            torch.nn.Conv2d(width, 1, 5, padding=2, bias=False),
        )

    def setup(self, A: Any, smoother: fns.Smoother) -> Callable[[torch.Tensor], torch.Tensor]:
        window = A.diagonal.abs().rsqrt()
        return lambda r: window * self.layers((window * r)[:, None])[:, 0]
