"""What a solve costs outside the best conditions: in a new process, and beside a busy one."""

import json
import os
import statistics
import subprocess
import sys
import tempfile
import time

from fns.evaluation.benchmark.problems import entry
from fns.evaluation.tables import Table
from fns.solver.solver import solve

_FAMILIES = ("Poisson", "rotated anisotropy", "log-normal σ=1")
_NEW_PROCESS = """
import json, sys, time
start = time.perf_counter()
import fns
times = [time.perf_counter() - start]
from fns.evaluation.benchmark.problems import entry
problem = entry(sys.argv[1], 255, 255).build()
for _ in range(2):
    start = time.perf_counter()
    fns.solve(problem.A, problem.b)
    times.append(time.perf_counter() - start)
print(json.dumps(times))
"""


def start_up() -> Table:
    rows = []
    for family in _FAMILIES[::2]:
        with tempfile.TemporaryDirectory() as cache:
            for process in ("first ever", "later"):
                command = [sys.executable, "-c", _NEW_PROCESS, family]
                times = json.loads(subprocess.check_output(command, env={**os.environ, "NUMBA_CACHE_DIR": cache}))
                rows.append([family, process, *(f"{seconds:.3f}" for seconds in times)])
    return Table(["255² problem", "process", "import (s)", "first call (s)", "second call (s)"], rows)


def _median_time(family: str) -> float:
    problem, times = entry(family, 255, 255).build(), []
    for _ in range(21):
        start = time.perf_counter()
        solve(problem.A, problem.b)
        times.append(time.perf_counter() - start)
    return statistics.median(times)


def contention() -> Table:
    quiet = [_median_time(family) for family in _FAMILIES]
    neighbour = subprocess.Popen(
        [sys.executable, "-c", "import time\nend = time.time() + 120\nwhile time.time() < end: pass"]
    )
    try:
        busy = [_median_time(family) for family in _FAMILIES]
    finally:
        neighbour.kill()
        neighbour.wait()
    rows = [
        [f, f"{1e3 * q:.1f}", f"{1e3 * b:.1f}", f"{b / q:.2f}"] for f, q, b in zip(_FAMILIES, quiet, busy, strict=True)
    ]
    return Table(["255² problem", "alone (ms)", "beside a busy process (ms)", "slowdown"], rows)
