"""What trained weights gain over the unlearned control, in pairs of runs on several media."""

import math
import statistics
import time
from typing import Any

from fns.benchmark.race import Record
from fns.evaluation.measure import Problem
from fns.gallery.problems import Entry, entry
from fns.solver.solver import solve

MEDIA = 5
# The shipped models on systems where "auto" does not run them, or where no race has that size.
NAMED_MODELS = [
    *((entry("heterogeneous Helmholtz", n, n), "helmholtz_2d") for n in (383, 511, 767, 1023)),
    (entry("heterogeneous Helmholtz", 127, 127, 127), "auto"),
    (entry("log-normal σ=1", 511, 511), "diffusion_2d"),
    (entry("log-normal σ=1", 63, 63, 63), "diffusion_3d"),
    (entry("jumps", 511, 511), "jumps"),
    (entry("variable anisotropy", 255, 255), "anisotropy"),
    (entry("recirculating ε=1e-2", 255, 255), "convection"),
]


def _timed(problem: Problem, model: str) -> dict[str, Any]:
    start = time.perf_counter()
    result = solve(problem.A, problem.b, model=model, check=False)
    seconds = time.perf_counter() - start
    is_solved = result.converged and not result.handed_over
    return {"total": seconds, "iterations": result.iterations, "method": result.method, "solved": is_solved}


def _on_medium(problem: Problem, model: str, turns: int) -> dict[str, Any]:
    """Both orders come equally often, because the second run of a pair finds the caches warm."""
    runs: dict[str, list[dict[str, Any]]] = {model: [], "unlearned": []}
    for name in [model, "unlearned", "unlearned", model] * math.ceil(turns / 2):
        runs[name].append(_timed(problem, name))
    learned, control = ([run["total"] for run in timed] for timed in runs.values())
    return {
        "learned": runs[model][-1] | {"total": statistics.median(learned)},
        "control": runs["unlearned"][-1] | {"total": statistics.median(control)},
        "gain": statistics.median(theirs / ours for ours, theirs in zip(learned, control, strict=True)),
    }


def against_control(system: Entry, model: str, turns: int) -> Record:
    """The two alternate in this process, since separate processes would drown a gain of a few percent in noise."""
    media = []
    for member in range(MEDIA):
        problem = system.build(member)
        if member == 0:  # the first runs may compile
            _timed(problem, model)
            _timed(problem, "unlearned")
        media.append(_on_medium(problem, model, turns))
    return {"family": system.family, "grid": list(system.grid), "model": model, "media": media}
