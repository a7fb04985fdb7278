"""Sequences of solves: `update` and `history` against a loop that sets up anew and starts from the last x."""

import functools
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.ndimage

from fns.equations.base import stream
from fns.equations.elasticity import clamped_plate
from fns.equations.fields import blobs
from fns.equations.helmholtz_heterogeneous import point_source, wave_operator
from fns.evaluation.tables import Table
from fns.gallery.problems import entry
from fns.runtime.compiling import Array
from fns.solver.solver import Solver, solve

# A step's matrix is None where it stays as it was.
Steps = list[tuple[Any, Array]]
_HISTORY = 6


def pressure(n: int, steps: int) -> Steps:
    """Return the steps for the pressure in a porous image, with sources that wander smoothly."""
    A, rng = entry("porous", n, n).build().A, stream("test", n)
    place, rates = np.linspace(0, 1, A.shape[0]), rng.uniform(0.01, 0.05, 12)
    shapes = np.cos(np.outer(place, rng.uniform(3, 60, 12)) + rng.uniform(0, 6, 12))
    return [(None if step else A, shapes @ np.sin(rates * step + np.arange(12))) for step in range(steps)]


def wave_inversion(n: int, steps: int, bounded: bool = False) -> Steps:
    """At one frequency, the speed approaches a rougher medium, a twentieth of the remaining way in each step.

    If it is `bounded` by the first one's least speed, a tenth of the points stop on the way, which no history foresees.
    """
    rng = stream("test", n)
    start, change = 1.5 + 0.2 * np.tanh(blobs((n, n), rng, n / 8)), 0.05 * blobs((n, n), rng, n / 30)
    source = point_source(wave_operator(start), rng).numpy().ravel()
    least = start.min() if bounded else 0
    speeds = (np.maximum(start + (1 - 0.95**step) * change, least) for step in range(steps))
    return [(wave_operator(speed, 10 * speed.min() / start.min()).tocsr(), source) for speed in speeds]


def topology_optimisation(n: int, steps: int) -> Steps:
    """Return the steps of a cantilever's design, by the optimality criterion with filtered sensitivities."""
    density, found = np.full((n, 2 * n), 0.5), []
    for _ in range(steps):
        A, load = clamped_plate(1e-6 + density**3)[0], np.zeros((n + 1, 2 * n, 2))
        load[n // 2, -1, 0] = 1
        found.append((A, load.ravel()))
        u = np.pad(solve(*found[-1]).x.reshape(load.shape), [(0, 0), (1, 0), (0, 0)])
        down, onward = np.diff(u[:, 1:] + u[:, :-1], axis=0), np.diff(u[1:] + u[:-1], axis=1)
        energy = down[..., 0] ** 2 + onward[..., 1] ** 2 + (down[..., 1] + onward[..., 0]) ** 2 / 2
        wanted = density * np.sqrt(scipy.ndimage.gaussian_filter(density**3 * energy, n / 50) / density)
        levels = np.geomspace(1e-4, 1e4, 400) / wanted.mean()
        designs = (np.clip(level * wanted, density - 0.2, density + 0.2).clip(1e-3, 1) for level in levels)
        density = next(design for design in designs if design.mean() >= 0.5)
    return found


def unrelated(n: int, steps: int) -> Steps:
    problems = (entry("log-normal σ=1", n, n).builder((n, n), stream("test", n, step)) for step in range(steps))
    return [(problem.A, problem.b) for problem in problems]


def _anew(steps: Steps) -> int:
    solver, x, iterations = Solver(steps[0][0]), None, 0
    for step, (A, b) in enumerate(steps):
        solver = Solver(A) if step and A is not None else solver
        result = solver.solve(b, x)
        x, iterations = result.x, iterations + result.iterations
    return iterations


def _remembering(steps: Steps) -> int:
    solver, iterations = Solver(steps[0][0], history=_HISTORY), 0
    for step, (A, b) in enumerate(steps):
        if step and A is not None:
            solver.update(A)
        iterations += solver.solve(b).iterations
    return iterations


SEQUENCES: dict[str, tuple[Callable[[int, int], Steps], int, int]] = {
    "pressure, one A": (pressure, 400, 40),
    "wave inversion": (wave_inversion, 191, 30),
    "wave inversion, with a bound": (functools.partial(wave_inversion, bounded=True), 191, 30),
    "topology optimisation": (topology_optimisation, 128, 30),
    "unrelated": (unrelated, 511, 12),
}


def sequences_table(repeats: int, shrink: int = 1) -> Table:
    """The two loops take turns, after a few steps that may compile."""
    rows = []
    for name, (build, n, count) in SEQUENCES.items():
        steps, loops = build(n // shrink, max(count // shrink, 3)), (_anew, _remembering)
        seconds, iterations = np.zeros((2, repeats, 2))
        _remembering(steps[:3])
        for turn, k in np.ndindex(repeats, 2):
            start = time.perf_counter()
            iterations[turn, k] = loops[k](steps) / len(steps)
            seconds[turn, k] = (time.perf_counter() - start) / len(steps)
        each = [f"{1e3 * np.median(seconds[:, k]):.1f} ms, {iterations[0, k]:.1f} it." for k in range(2)]
        gain = np.median(seconds[:, 0] / seconds[:, 1])
        rows.append([name, str(len(steps[0][1])), str(len(steps)), *each, f"{gain:.2f}"])
    return Table(["sequence", "unknowns", "steps", "anew, per step", f"update and history={_HISTORY}", "gain"], rows)
