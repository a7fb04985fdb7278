"""Timing one solver on one system, in a process of its own so that caps can be enforced and memory read."""

import itertools
import math
import multiprocessing
import resource
import statistics
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import psutil
import scipy.sparse

from fns.evaluation.benchmark.peers import PEERS, RTOL
from fns.evaluation.measure import Problem
from fns.kernels import fft
from fns.solver.solver import Solver

OURS, CONTROL = "fns", "fns analytic"
_MODELS = {OURS: "auto", CONTROL: "analytic"}


def store(problem: Problem, path: Path) -> None:
    np.savez(path, data=problem.A.data, indices=problem.A.indices, indptr=problem.A.indptr, b=problem.b)


def _load(path: Path) -> Problem:
    with np.load(path) as arrays:
        return Problem(scipy.sparse.csr_array((arrays["data"], arrays["indices"], arrays["indptr"])), arrays["b"], ())


@contextmanager
def _transform_times() -> Iterator[list[float]]:
    times: list[float] = []

    def timed(function: Callable[..., Any]) -> Callable[..., Any]:
        def call(*arguments: Any) -> Any:
            start = time.perf_counter()
            out = function(*arguments)
            times.append(time.perf_counter() - start)
            return out

        return call

    with ExitStack() as stack:
        for name in ("trigonometric", "forward", "inverse"):
            stack.enter_context(mock.patch.object(fft, name, timed(getattr(fft, name))))
        yield times


def _once(
    name: str, problem: Problem, kind: str, connection: Connection | None = None, again: bool = True
) -> dict[str, Any]:
    start = time.perf_counter()
    solve: Any = Solver(problem.A, model=_MODELS[name]).solve if name in _MODELS else PEERS[name](problem.A, kind)
    ready = time.perf_counter()
    first = solve(problem.b)
    solved = time.perf_counter()
    row = {"setup": ready - start, "solve": solved - ready, "total": solved - start}
    row["peak"] = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    row["residual"] = problem.residual(first.x if name in _MODELS else first)
    if connection is not None:
        connection.send("solved")
    if again or name in _MODELS:
        with _transform_times() as transforms:
            start = time.perf_counter()
            solve(problem.b)
            row["further"] = time.perf_counter() - start
    if name in _MODELS:
        row |= {
            "iterations": first.iterations,
            "method": first.method,
            "transform_multiple": row["further"] / sum(transforms),
        }
    getattr(solve, "release", lambda: None)()
    return row


def _worker(name: str, path: Path, small: Path, kind: str, connection: Connection) -> None:
    warnings.simplefilter("ignore")
    try:
        _once(name, _load(small), kind)  # imports and compiled code belong to neither time nor memory
    except Exception as error:
        print(f"  ({name} failed on the small warm-up system: {type(error).__name__})")
    problem = _load(path)
    baseline = psutil.Process().memory_info().rss
    connection.send("ready")
    for run in itertools.count():
        connection.recv()
        try:
            row = _once(name, problem, kind, connection, again=run == 0)
        except Exception as error:
            connection.send({"status": f"failed ({type(error).__name__})"})
            return
        row["peak"] = max(row["peak"] - baseline, 0)
        connection.send({**row, "status": "solved" if row["residual"] <= RTOL else "wrong answer"})


def _receive(connection: Connection, pid: int, seconds: float, memory: float) -> Any:
    deadline = time.monotonic() + seconds
    try:
        while not connection.poll(0.2):
            if time.monotonic() > deadline:
                return {"status": f"over {seconds:.2g} s"}
            if psutil.Process(pid).memory_info().rss > memory:
                return {"status": f"over {memory / 2**30:.0f} GiB"}
        return connection.recv()
    except (EOFError, ConnectionError, psutil.NoSuchProcess):
        return {"status": "crashed"}


def time_solver(
    name: str,
    path: Path,
    small: Path,
    kind: str,
    repeats: int,
    seconds: float,
    memory: float,
    repeat_below: float = math.inf,
) -> dict[str, Any]:
    """Medians of `repeats` runs after a warm-up run. A warm-up slower than `repeat_below` is reported as it is."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload([__name__])
    ours, theirs = context.Pipe()
    process = context.Process(target=_worker, args=(name, path, small, kind, theirs))
    process.start()
    theirs.close()
    assert process.pid is not None
    runs: list[dict[str, Any]] = []
    try:
        if (message := _receive(ours, process.pid, 600, memory)) != "ready":
            return message
        while len(runs) <= repeats and not (runs and runs[0]["total"] > repeat_below):
            ours.send(True)
            message = _receive(ours, process.pid, 3 * seconds if runs else seconds, memory)
            message = _receive(ours, process.pid, 3 * seconds, memory) if message == "solved" else message
            if message["status"] != "solved":
                return {"status": message["status"]}
            runs.append(message)
    finally:
        process.kill()
        process.join()
    timed = runs[1:] or runs
    medians = {key: statistics.median(run[key] for run in timed) for key in ("setup", "solve", "total")}
    medians["further"] = statistics.median(run["further"] for run in runs if "further" in run)
    return {**timed[-1], **medians, "peak": runs[0]["peak"], "runs": len(timed)}
