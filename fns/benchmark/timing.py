"""Timing one solver on one system, in a process of its own so that caps can be enforced and memory read."""

import itertools
import math
import multiprocessing
import os
import resource
import statistics
import sys
import time
import warnings
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

import numpy as np
import psutil
import scipy.sparse

from fns.benchmark.peers import PEERS, RTOL
from fns.evaluation.measure import Problem
from fns.solver.solver import Solver

OURS = "fns"
_LOADING_SECONDS = 600
# The solver that ran before may have left threads spinning, which MKL's do for 0.2 s.
_SETTLING_SECONDS = 0.25
_TURN_SECONDS = 0.3  # a solver repeats its solve for this long in one turn
_LONGEST_REPEATED = 3  # seconds; a longer solve is not run again to time a further b


def store(problem: Problem, path: Path) -> None:
    np.savez(path, data=problem.A.data, indices=problem.A.indices, indptr=problem.A.indptr, b=problem.b)


def _load(path: Path) -> Problem:
    with np.load(path) as arrays:
        return Problem(scipy.sparse.csr_array((arrays["data"], arrays["indices"], arrays["indptr"])), arrays["b"], ())


def _once(
    name: str, problem: Problem, kind: str, connection: Connection | None = None, again: bool = True
) -> dict[str, Any]:
    start = time.perf_counter()
    solve: Any = Solver(problem.A).solve if name == OURS else PEERS[name](problem.A, kind)
    ready = time.perf_counter()
    first = solve(problem.b)
    solved = time.perf_counter()
    row = {"setup": ready - start, "solve": solved - ready, "total": solved - start}
    row["peak"] = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    row["residual"] = problem.residual(first.x if name == OURS else first)
    if connection is not None:
        connection.send({"status": "finished"})
    if again and row["solve"] < _LONGEST_REPEATED:
        start = time.perf_counter()
        solve(problem.b)
        row["further"] = time.perf_counter() - start
    if name == OURS:
        row |= {"iterations": first.iterations, "method": first.method, "handed_over": first.handed_over}
    getattr(solve, "release", lambda: None)()
    return row


def _worker(name: str, path: Path, small: Path, kind: str, connection: Connection) -> None:
    warnings.simplefilter("ignore")
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)  # PyAMG's compiled code prints a line for each row that it dislikes
    np.seterr(all="ignore")  # PyAMG turns its warnings back on, and overflows at every step when it diverges
    try:
        _once(name, _load(small), kind)  # imports and compiled code belong to neither time nor memory
    except Exception as error:
        print(f"  ({name} failed on the small warm-up system: {type(error).__name__})", file=sys.stderr)
    problem = _load(path)
    baseline = psutil.Process().memory_info().rss
    connection.send({"status": "ready"})
    for run in itertools.count():
        connection.recv()
        try:
            row = _once(name, problem, kind, connection, again=run == 0)
        except Exception as error:
            connection.send({"status": f"failed ({type(error).__name__})"})
            return
        row["peak"] = max(row["peak"] - baseline, 0)
        connection.send({**row, "status": "solved" if row["residual"] <= RTOL else "wrong answer"})


def summarised(runs: list[dict[str, Any]]) -> dict[str, Any]:
    """Medians of the runs after the warm-up, or its own figures if there were none."""
    timed = runs[1:] or runs
    medians = {key: statistics.median(run[key] for run in timed) for key in ("setup", "solve", "total")}
    totals = [run["total"] for run in timed]
    return {**timed[-1], **medians, "first": runs[0]["total"], "runs": len(timed), "range": [min(totals), max(totals)]}


class Contender:
    """One solver, with the system loaded in its own process. Each run is capped at `seconds` and `memory` bytes."""

    def __init__(self, name: str, path: Path, small: Path, kind: str, seconds: float, memory: float) -> None:
        context = multiprocessing.get_context("forkserver")
        context.set_forkserver_preload([__name__, "pyamg"])
        self._connection, theirs = context.Pipe()
        self._process = context.Process(target=_worker, args=(name, path, small, kind, theirs))
        self._process.start()
        theirs.close()
        self._seconds, self._memory = seconds, memory
        self._runs: list[dict[str, Any]] = []
        self._failure: str | None = None

    def _receive(self, seconds: float) -> dict[str, Any]:
        deadline = time.monotonic() + seconds
        try:
            while not self._connection.poll(0.05):
                if time.monotonic() > deadline:
                    return {"status": f"over {seconds:.2g} s"}
                if psutil.Process(self._process.pid).memory_info().rss > self._memory:
                    return {"status": f"over {self._memory / 2**30:.0f} GiB"}
            return self._connection.recv()
        except (EOFError, ConnectionError, psutil.NoSuchProcess):
            return {"status": "crashed"}

    def _expect(self, status: str, seconds: float) -> dict[str, Any] | None:
        message = self._receive(seconds)
        if message["status"] == status:
            return message
        self._failure = message["status"]
        self.stop()
        return None

    def _run(self, seconds: float) -> None:
        self._connection.send("run")
        if self._expect("finished", seconds) and (row := self._expect("solved", 3 * self._seconds)):
            self._runs.append(row)

    def warm_up(self) -> float:
        """Return the seconds of a first run, or infinity if it failed."""
        if self._expect("ready", _LOADING_SECONDS):
            self._run(self._seconds)
        return math.inf if self._failure else self._runs[0]["total"]

    def take_turn(self) -> None:
        """Make one timed run, or several if they are short."""
        if self._process.is_alive():
            time.sleep(_SETTLING_SECONDS)
        end = time.monotonic() + _TURN_SECONDS
        while self._process.is_alive() and time.monotonic() < end:
            self._run(3 * self._seconds)

    def stop(self) -> None:
        self._process.kill()
        self._process.join()

    def result(self) -> dict[str, Any]:
        if self._failure:
            return {"status": self._failure}
        warm_up = self._runs[0]
        return {**summarised(self._runs), **{key: warm_up[key] for key in ("peak", "further") if key in warm_up}}
