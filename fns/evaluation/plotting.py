"""Shared figure style. Figures are made without pyplot, so no window opens and no global state changes."""

from collections.abc import Mapping, Sequence
from itertools import cycle
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from fns.formats.atomic import replacing

# The Okabe–Ito palette, which stays distinct under the common kinds of colour blindness.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
DASHES = ("-", "--", "-.", ":")


def new_figure(rows: int, columns: int, width: float = 3.8, height: float = 3.1) -> tuple[Figure, list[Any]]:
    figure = Figure(figsize=(width * columns, height * rows), layout="constrained")
    return figure, list(figure.subplots(rows, columns, squeeze=False).flat)


def panels(count: int, most_columns: int = 4, **size: float) -> tuple[Figure, list[Any]]:
    rows = -(-count // most_columns)
    figure, axes = new_figure(rows, -(-count // rows), **size)
    for unused in axes[count:]:
        unused.remove()
    return figure, axes[:count]


def save_figure(figure: Figure, path: Path, description: str | None = None) -> Path:
    metadata = None if description is None else {"Description": description}
    with replacing(path) as file:
        figure.savefig(file, format=path.suffix[1:] or "png", dpi=80, metadata=metadata)
    return path


def draw_histories(axes: Any, histories: Mapping[str, Sequence[float]], title: str) -> None:
    for (label, residuals), colour, dashes in zip(histories.items(), cycle(COLOURS), cycle(DASHES)):
        marker = "o" if len(residuals) < 15 else None
        axes.semilogy([max(r, 1e-17) for r in residuals], dashes, color=colour, label=label, marker=marker, ms=3)
    if max(map(len, histories.values()), default=0) > 100:
        axes.set_xscale("symlog", linthresh=1, linscale=0.3)
    else:
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.set(xlabel="iteration", ylabel="relative residual", xlim=(0, None), ylim=(None, min(axes.get_ylim()[1], 1e4)))
    axes.set_title(title, parse_math=False)


def draw_image(axes: Any, values: Any, title: str, bar: str, labels: tuple[str, str], **options: Any) -> None:
    image = axes.imshow(values, origin="lower", **{"cmap": "viridis", **options})
    axes.set(xlabel=labels[0], ylabel=labels[1])
    axes.set_title(title, parse_math=False, fontsize=10)
    axes.figure.colorbar(image, ax=axes, label=bar, shrink=0.85)
