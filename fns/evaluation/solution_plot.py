"""The residual history and the solution of one solve."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from fns.evaluation.plotting import draw_histories, draw_image, new_figure, save_figure
from fns.runtime.compiling import Array
from fns.solver.result import Result


def draw_field(axes: Any, field: Array, title: str, name: str = "x") -> None:
    """Draw a line in 1D, an image in 2D, and the middle slice in 3D."""
    name = f"Re {name}" if np.iscomplexobj(field) else name
    if field.ndim == 1:
        axes.plot(field.real)
        axes.set(xlabel="index", ylabel=name, title=title)
        return
    if field.ndim == 3:
        field, title = field[len(field) // 2], f"{title}, middle slice"
    draw_image(axes, field.real, title, name, ("column", "row"), aspect="auto")


def plot_solution(result: Result, grid: tuple[int, ...], path: Path) -> None:
    figure, (left, right) = new_figure(1, 2, width=5, height=4)
    draw_histories(left, {"fns": result.residuals}, "converged" if result.converged else "not converged")
    draw_field(right, np.reshape(result.x, (math.prod(grid), -1))[:, 0].reshape(grid), "solution")
    save_figure(figure, path)
