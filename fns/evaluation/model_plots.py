"""Figures of an evaluation: convergence, growth with the grid, and what the networks learned."""

from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib.colors import LogNorm

from fns.evaluation.plotting import COLOURS, DASHES, draw_histories, draw_image, new_figure, panels, save_figure
from fns.models.model import Model
from fns.operators.operator import Operator
from fns.runtime.compiling import Array, host

Rows = list[dict[str, Any]]
FREQUENCY_AXES: dict[str, Any] = {"labels": ("frequency along x", "frequency along y"), "extent": (-np.pi, np.pi) * 2}


def plot_convergence(rows: Rows, path: Path) -> Path:
    cases = list(dict.fromkeys((row["case"], row["n"]) for row in rows))
    figure, axes = panels(len(cases))
    for panel, (label, n) in zip(axes, cases, strict=True):
        # Every panel gets every method, so that each keeps its colour.
        histories = {row["method"]: list[float]() for row in rows}
        histories |= {r["method"]: r["history"] for r in rows if (r["case"], r["n"]) == (label, n)}
        draw_histories(panel, histories, f"{label}, n={n}")
    lines = {line.get_label(): line for panel in axes for line in panel.lines if len(line.get_xdata())}
    figure.legend(lines.values(), lines, loc="outside lower center", ncols=min(len(cases) + 1, 4))
    return save_figure(figure, path)


def plot_scaling(rows: Rows, path: Path) -> Path:
    """Iterations and time against n, of the runs that converged."""
    cases, methods = (list(dict.fromkeys(row[key] for row in rows)) for key in ("case", "method"))
    figure, axes = new_figure(2, len(cases))
    for index, panel in enumerate(axes):
        case, key = cases[index % len(cases)], ("iterations", "seconds")[index // len(cases)]
        for k, method in enumerate(methods):
            done = [r for r in rows if (r["case"], r["method"], r["status"]) == (case, method, "converged")]
            style = {"color": COLOURS[k % 7], "linestyle": DASHES[k % 4], "marker": "o", "label": method}
            panel.plot([r["n"] for r in done], [r[key] for r in done], **style)
        if any(line.get_xdata().size for line in panel.lines):
            panel.set(xscale="log", yscale="log")
        sizes = sorted({row["n"] for row in rows})
        panel.set_xticks(sizes, map(str, sizes))
        panel.set_xticks([], minor=True)
        panel.set(xlabel="cells per axis, n", ylabel="seconds, with set-up" if key == "seconds" else key)
        panel.set_title(case, parse_math=False)
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=2)
    return save_figure(figure, path)


def spectrum(field: Array) -> Array:
    return np.abs(np.fft.fftshift(np.fft.fft2(field))) / field.size


def draw_spectrum(axes: Any, values: Array, title: str, top: float | None = None) -> None:
    top = top or float(values.max()) or 1.0
    draw_image(
        axes, np.maximum(values, top * 1e-5), title, "amplitude", norm=LogNorm(top * 1e-5, top), **FREQUENCY_AXES
    )


@torch.no_grad()
def plot_terms(model: Model, A: Operator, path: Path) -> Path | None:
    """Plot |ϑ| of each term, and each window without the diagonal scaling. 3D fields are shown by one slice."""
    correction = model.setup(A).correction
    if correction.multipliers is None or A.dim < 2:
        return None
    multipliers = host(correction.multipliers.abs())
    scaling = A.diagonal.abs().sqrt() if correction.scaled else 1
    windows: Any = [] if correction.windows is None else host((correction.windows * scaling).abs())
    figure, axes = panels(len(multipliers) + len(windows), most_columns=max(len(multipliers), 2))
    for k, values in enumerate(multipliers):
        values = values[0] if A.dim == 3 else values
        norm = LogNorm(max(values.min(), values.max() * 1e-8), values.max() * 1.001)
        draw_image(
            axes[k], values, f"multiplier {k + 1}", "|ϑ|", ("mode along x", "mode along y"), norm=norm, aspect="auto"
        )
    for k, values in enumerate(windows):
        values = values[len(values) // 2] if A.dim == 3 else values
        draw_image(axes[len(multipliers) + k], values, f"window {k + 1}", "|p|, unscaled", ("x index", "y index"))
    return save_figure(figure, path)
