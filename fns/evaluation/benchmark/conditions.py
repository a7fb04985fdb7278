"""What a solve costs in other conditions: in a new process, beside a busy one, and among many right-hand sides."""

import json
import os
import statistics
import subprocess
import sys
import tempfile
import time

import numpy as np
import torch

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


def bandwidth() -> float:
    """Bytes read and written per second when all threads copy 256 MiB, at best."""
    source, target, times = torch.ones(2**25, dtype=torch.float64), torch.empty(2**25, dtype=torch.float64), []
    for _ in range(8):
        start = time.perf_counter()
        target.copy_(source)
        times.append(time.perf_counter() - start)
    return 2 * source.nbytes / min(times)


def _median_time(family: str, columns: int = 1, n: int = 255) -> float:
    problem, times = entry(family, n, n).build(), []
    b = problem.b if columns == 1 else np.random.default_rng(0).standard_normal((len(problem.b), columns))
    for _ in range(21):
        start = time.perf_counter()
        solve(problem.A, b)
        times.append(time.perf_counter() - start)
    return statistics.median(times)


def many_right_hand_sides() -> Table:
    times = [(family, _median_time(family), _median_time(family, 16) / 16) for family in _FAMILIES]
    rows = [[family, f"{1e3 * one:.1f}", f"{1e3 * each:.1f}", f"{each / one:.2f}"] for family, one, each in times]
    return Table(["255² problem", "one b (ms)", "each of 16 (ms)", "share"], rows)


def contention() -> Table:
    cases = [(family, n) for n in (255, 1023) for family in _FAMILIES]
    quiet = [_median_time(family, n=n) for family, n in cases]
    neighbour = subprocess.Popen(
        [sys.executable, "-c", "import time\nend = time.time() + 120\nwhile time.time() < end: pass"]
    )
    try:
        busy = [_median_time(family, n=n) for family, n in cases]
    finally:
        neighbour.kill()
        neighbour.wait()
    rows = [
        [family, f"{n}²", f"{1e3 * q:.1f}", f"{1e3 * b:.1f}", f"{b / q:.2f}"]
        for (family, n), q, b in zip(cases, quiet, busy, strict=True)
    ]
    return Table(["problem", "size", "alone (ms)", "beside a busy process (ms)", "slowdown"], rows)
