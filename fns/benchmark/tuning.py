"""What `fns.tune` gains on members of a family that it has not seen."""

import statistics
import time
from typing import Any

from fns.equations.base import stream
from fns.evaluation.tables import Table
from fns.gallery.problems import entry
from fns.solver.solver import solve
from fns.solver.tuning import tune

_FAMILIES = [("porous", (512, 512)), ("variable anisotropy", (383, 383)), ("topology optimisation", (192, 192))]
_SEEN = 2
_HELD_OUT = 3
_RTOL = 1e-5  # some designs carry their load on the void, and rounding then forbids 1e-6


def _seconds(system: tuple[Any, Any], method: dict[str, Any] | None) -> float:
    start = time.perf_counter()
    solve(*system, method=method, rtol=_RTOL)
    return time.perf_counter() - start


def tuning_table(repeats: int, seconds: float = 30, shrink: int = 1) -> Table:
    """Each member's gain is the median over pairs of runs. Where tuning finds nothing, the gain shows the noise."""
    rows = []
    for family, full_grid in _FAMILIES:
        grid = tuple(n // shrink for n in full_grid)
        problems = [entry(family, *grid).builder(grid, stream("test", member)) for member in range(_SEEN + _HELD_OUT)]
        systems = [(problem.A, problem.b) for problem in problems]
        method = tune(systems[:_SEEN], seconds, rtol=_RTOL)
        gains = [
            statistics.median(_seconds(system, None) / _seconds(system, method) for _ in range(2 * repeats + 1))
            for system in systems[_SEEN:]
        ]
        chosen = solve(*systems[-1], rtol=_RTOL).method.split(":")[0]
        rows.append([family, "×".join(map(str, grid)), chosen, str(method), ", ".join(f"{gain:.2f}" for gain in gains)])
    return Table(["family", "size", "auto", "tuned", "gain on each held-out member"], rows)
