"""The paper's figures, from Fourier analysis and from the trained models."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib.colors import ListedColormap, TwoSlopeNorm
from matplotlib.figure import Figure

from fns import lfa
from fns.equations.assembly import bilinear_elements, convection_diffusion, laplacian
from fns.equations.base import Case, Equation, stream, white_noise
from fns.evaluation.measure import make_problem
from fns.evaluation.model_plots import FREQUENCY_AXES, draw_spectrum, spectrum
from fns.evaluation.plotting import draw_image, new_figure, panels
from fns.evaluation.solution_plot import draw_field
from fns.models.files import load_model
from fns.models.model import Model
from fns.operators.operator import Operator
from fns.operators.symbol import unit_image
from fns.runtime.compiling import Array, host
from fns.solver.solver import solve

Named = Iterator[tuple[str, Figure]]


def _image(A: Operator) -> Array:
    return host(unit_image(A)[0][0])


def _draw_factor(axes: Any, factor: Array, title: str) -> None:
    sizes = np.abs(factor)
    # Where some modes grow, a diverging map with its middle at one shows which.
    grows = {"cmap": "PuOr_r", "norm": TwoSlopeNorm(1, 0, max(sizes.max(), 1.1))}
    draw_image(
        axes,
        sizes,
        title,
        "convergence factor",
        **(grows if sizes.max() > 1.01 else {"vmin": 0, "vmax": 1}),
        **FREQUENCY_AXES,
    )


def analysis_figures() -> Named:
    figure, (left, right) = new_figure(1, 2, width=4.4, height=3.5)
    _draw_factor(left, lfa.jacobi(_image(Operator.from_entries(laplacian(2), (8, 8)))), "Jacobi, ω = 2/3, Poisson")
    low = (lfa.frequencies() >= -np.pi / 2) & (lfa.frequencies() < np.pi / 2)
    greys = ListedColormap(["white", "grey"])
    draw_image(right, ~np.outer(low, low), "low and high frequencies", "0 low, 1 high", cmap=greys, **FREQUENCY_AXES)
    yield "jacobi_factor", figure

    figure, axes = new_figure(2, 5, width=3.3, height=2.7)
    for degree, panel in enumerate(axes, 1):
        _draw_factor(
            panel, lfa.chebyshev(_image(bilinear_elements(64, 1e-3, 0)), degree), f"Chebyshev m = {degree}, ξ = 0.001"
        )
    yield "chebyshev_factors", figure

    figure, axes = new_figure(2, 4, width=3.5, height=2.8)
    cases = [*((0.1, sweeps) for sweeps in range(1, 6)), *((epsilon, 1) for epsilon in (1e-2, 1e-3, 1e-6))]
    for panel, (epsilon, sweeps) in zip(axes, cases, strict=True):
        stencil = _image(convection_diffusion(64, epsilon, (1.0, 1.0), "central"))
        _draw_factor(panel, lfa.jacobi(stencil, 0.8, sweeps), f"Jacobi × {sweeps}, ω = 4/5, ε = {epsilon:g}")
    yield "convection_jacobi_factors", figure


@torch.no_grad()
def _error_and_correction(model: Model, A: Operator) -> tuple[Array, Array]:
    """Return the error that the first Φ leaves for a random right-hand side, and what H makes of its residual."""
    f = white_noise(A, stream("test"))
    smoothed = model.smoother.setup(A)(f, None)
    exact = solve(A.tocsr(), host(f[0]), grid=A.grid, model="analytic").x
    return exact - host(smoothed[0]), host(model.setup(A).correction.apply(A.residual(smoothed, f))[0])


def spectra_figure(equation: Equation, cases: list[Case], checkpoint: Path) -> Figure:
    """Per case: the factor of Jacobi, the error's spectrum before correction, and the spectrum that H returns."""
    model = load_model(checkpoint)[0]
    smoother = model.settings["smoother"]
    figure, axes = new_figure(len(cases), 3, width=3.5, height=2.7)
    for index, case in enumerate(cases):
        row, A = axes[3 * index : 3 * index + 3], equation.test_system(case, 0)[0]
        _draw_factor(row[0], lfa.jacobi(_image(A), smoother["omega"], smoother["sweeps"]), f"{case.label}: Φ (jacobi)")
        error, correction = map(spectrum, _error_and_correction(model, A))
        draw_spectrum(row[1], error, "error before correction")
        draw_spectrum(row[2], correction, "H r", float(error.max()))
    return figure


def solutions_figure(equation: Equation) -> Figure:
    cases = equation.cases()
    figure, axes = panels(len(cases))
    for panel, case in zip(axes, cases, strict=True):
        problem = make_problem(equation, case, 0)
        draw_field(
            panel,
            solve(problem.A, problem.b, grid=problem.grid).x.reshape(problem.grid),
            f"{case.label}, n={case.n}",
            "u",
        )
    return figure
