"""What a solve costs in other conditions: in a new process, beside a busy one, on one thread, in a block."""

import functools
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable

import numpy as np
import torch

from fns.evaluation.tables import Table
from fns.gallery.problems import entry
from fns.runtime.threads import in_own_threads, usable_cores
from fns.solver.solver import Solver, solve
from fns.structure.layout import read_operator

_FAMILIES = ("Poisson", "rotated anisotropy", "log-normal σ=1")
_THREADED = [
    ("porous", (96, 96, 96)),
    ("porous", (1023, 1023)),
    ("recirculating ε=1e-4", (1023, 1023)),
    ("log-normal σ=1", (127, 127, 127)),
    ("heterogeneous Helmholtz", (767, 767)),
    ("Poisson", (1023, 1023)),
    ("bone", (48, 48, 48)),
    ("Stokes, sinkers ×10", (42, 42, 42)),
    ("Maxwell, survey", (47, 47, 47)),
]
_NEW_PROCESS = """
import json, sys, time
start = time.perf_counter()
import fns
times = [time.perf_counter() - start]
from fns.gallery.problems import entry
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


def _median_time(family: str, n: int) -> float:
    problem, times = entry(family, n, n).build(), []
    for _ in range(21):
        start = time.perf_counter()
        solve(problem.A, problem.b)
        times.append(time.perf_counter() - start)
    return statistics.median(times)


def many_right_hand_sides() -> Table:
    """Time one column and a block of 32, with the set-up done."""
    rows = []
    for family, grid in (("porous", (64, 64, 64)), ("porous", (400, 400)), ("log-normal σ=1", (255, 255))):
        problem, threads = entry(family, *grid).build(), torch.get_num_threads()
        solver, b = Solver(problem.A), np.random.default_rng(0).standard_normal((len(problem.b), 32))
        jobs = [functools.partial(solver.solve, sides) for sides in (b[:, 0].copy(), b)]
        one, block = np.median([[_seconds(job, threads) for job in jobs] for _ in range(4)][1:], 0) * [1e3, 1e3 / 32]
        share = f"({block / one:.2f}), by the direct fallback" if solver.solve(b).handed_over else f"{block / one:.2f}"
        rows.append([family, "×".join(map(str, grid)), f"{one:.1f}", f"{block:.1f}", share])
    return Table(["problem", "size", "one b (ms)", "each of 32 (ms)", "share"], rows)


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


def _seconds(job: Callable[[], object], threads: int) -> float:
    before = torch.get_num_threads()
    try:
        torch.set_num_threads(threads)
        start = time.perf_counter()
        job()
        return time.perf_counter() - start
    finally:
        torch.set_num_threads(before)


def _speed_ups(jobs: list[Callable[[], object]], threads: int, turns: int) -> list[float]:
    """Return the ratio of each job's best times. The jobs take turns, and the first turn may compile."""
    times = [[[_seconds(job, count) for job in jobs] for count in (1, threads)] for _ in range(turns + 1)]
    return np.divide(*np.min(times[1:], 0)).tolist()


def thread_gains(turns: int) -> Table:
    """The machine's own speed-up is that of a stencil product, which is all in threads."""
    threads, rows = max(min(torch.get_num_threads(), usable_cores()), 2), []
    A = entry("log-normal σ=1", 1023, 1023).build().A
    stencil, x = read_operator(A), torch.ones(1, 1023, 1023, dtype=torch.float64)
    for family, grid in _THREADED:
        problem = entry(family, *grid).build()
        products = in_own_threads(lambda: [stencil.apply(x).shape for _ in range(20)])
        job = functools.partial(solve, problem.A, problem.b)
        gain, machine = _speed_ups([job, products], threads, turns)
        method = Solver(problem.A).explain().rows[0].method
        rows.append([family, "×".join(map(str, grid)), method, f"{gain:.2f}", f"{machine:.2f}"])
    return Table(["problem", "size", "method", f"speed-up on {threads}", "the machine's"], rows)
