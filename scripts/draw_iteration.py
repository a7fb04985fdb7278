"""Draw the manual's picture of Φ, H and the HyperNN, from the shipped model `diffusion_2d` on one system."""

from pathlib import Path
from typing import Any

import numpy as np
import scipy.fft
import torch
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from torch import Tensor

from fns.equations.assembly import finite_volumes
from fns.equations.base import stream, white_noise
from fns.equations.fields import gaussian_field
from fns.evaluation.plotting import COLOURS, save_figure
from fns.models.files import shipped_model

PICTURE = Path(__file__).parents[1] / "docs" / "figures" / "iteration.png"
_GRID = (63, 63)
_WIDTH, _HEIGHT = 0.17, 0.31  # of one panel, as shares of the figure
_UPPER, _LOWER = 0.6, 0.1  # where the two rows of panels begin


def _panel(figure: Figure, left: float, bottom: float, values: Any, title: str, **options: Any) -> Any:
    axes = figure.add_axes((left, bottom, _WIDTH, _HEIGHT), xticks=[], yticks=[])
    axes.set_title(title, fontsize=11)
    return axes.imshow(values, origin="lower", **options)


def _spectrum(figure: Figure, left: float, error: Tensor, title: str) -> Any:
    amplitudes = np.abs(scipy.fft.dstn(error[0].numpy(), 1, norm="ortho"))
    image = _panel(figure, left, _LOWER, amplitudes, title, norm=LogNorm(1e-3, 1), extent=(0, 1, 0, 1))
    image.axes.set_xticks([0, 1], ["0", "π"])
    image.axes.set_yticks([0, 1], ["0", "π"])
    image.axes.set_xlabel("frequency", labelpad=-8)
    return image


def _arrow(figure: Figure, start: tuple[float, float], end: tuple[float, float], label: str = "") -> None:
    axes, place = figure.axes[0], "figure fraction"
    axes.annotate("", end, start, place, place, {"arrowstyle": "-|>", "lw": 1.5, "color": "black"})
    box = {"boxstyle": "round", "facecolor": "white", "edgecolor": COLOURS[0], "lw": 2}
    if label:
        figure.text(
            (start[0] + end[0]) / 2, (start[1] + end[1]) / 2, label, ha="center", va="center", size=14, bbox=box
        )


@torch.no_grad()
def main() -> None:
    model, rng = shipped_model("diffusion_2d"), stream("test")
    logarithm = gaussian_field(_GRID, rng)
    A = finite_volumes(np.exp(logarithm))
    correction, first = model.setup(A).correction, white_noise(A, rng)
    smoothed = first - model.smoother.setup(A)(A.apply(first), None)
    corrected = smoothed - correction.apply(A.apply(smoothed))
    assert correction.windows is not None and correction.multipliers is not None

    figure = Figure(figsize=(11, 6))
    _panel(figure, 0.04, _UPPER, logarithm, "the coefficient in A", cmap="cividis")
    _panel(figure, 0.46, _UPPER, correction.windows[0].log(), "windows p and q, over space", cmap="cividis")
    multiplier = correction.multipliers[0].abs()
    _panel(
        figure, 0.68, _UPPER, multiplier[: len(multiplier) // 2].log(), "multiplier ϑ, over frequency", cmap="cividis"
    )
    for left, error, title in ((0.04, first, "the error"), (0.37, smoothed, "after Φ"), (0.70, corrected, "after H")):
        image = _spectrum(figure, left, error, f"{title}: norm {error.norm() / first.norm():.2g}")
    figure.colorbar(image, figure.add_axes((0.9, _LOWER, 0.015, _HEIGHT)), label="amplitude")
    upper, lower = _UPPER + _HEIGHT / 2, _LOWER + _HEIGHT / 2
    _arrow(figure, (0.22, upper), (0.45, upper), "HyperNN")
    _arrow(figure, (0.22, lower), (0.355, lower), "Φ")
    _arrow(figure, (0.55, lower), (0.685, lower), "H")
    for start in (0.55, 0.75):
        _arrow(figure, (start, _UPPER - 0.01), (0.6175, lower + 0.045))
    save_figure(figure, PICTURE)


if __name__ == "__main__":
    main()
