"""hypre's structured multigrid as a peer, where `mpicc`, `mpirun` and its library are installed."""

import atexit
import functools
import math
import os
import shutil
import subprocess
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import torch

from fns.evaluation.benchmark.peers import RTOL
from fns.evaluation.benchmark.timing import summarised
from fns.evaluation.measure import Problem
from fns.operators.operator import MOST_FIELDS, Operator
from fns.reading.layout import read_operator

NAME = "hypre"
# Cycle, relaxation (1 Jacobi, 2 red–black), coarse operator (0 Galerkin, 1 five-point), skipped relaxation, sweeps.
_CYCLES = [
    "pfmg 2 1 1 1",
    "pfmg 2 0 1 1",
    "pfmg 2 1 0 1",
    "pfmg 1 0 0 1",
    "pfmg 1 0 1 1",
    "pfmg 2 1 1 2",
    "smg 0 0 0 1",
]
_START_SECONDS = 2.0


@functools.cache
def driver() -> Path | None:
    """The compiled driver, or None if it cannot be built here."""
    if not (shutil.which("mpicc") and shutil.which("mpirun")):
        return None
    folder = Path(tempfile.mkdtemp(prefix="fns-hypre-"))
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    source = Path(__file__).with_name("hypre_driver.c")
    command = ["mpicc", "-O2", "-I/usr/include/hypre", str(source), "-lHYPRE", "-lm", "-o", str(folder / "driver")]
    return folder / "driver" if subprocess.run(command, capture_output=True).returncode == 0 else None


class Hypre:
    """A contender that tries its settings in the warm-up and takes its turns with the best, on one rank per core."""

    def __init__(self, problem: Problem, A: Operator, kind: str, folder: Path) -> None:
        self._problem, self._folder, self._symmetric = problem, folder, kind == "definite"
        padding = [1] * (3 - A.dim)
        offsets = [step for offset in A.offsets for step in (*offset[::-1], *[0] * len(padding))]
        (folder / "layout").write_text(" ".join(map(str, [A.dim, len(A.offsets), *A.grid[::-1], *padding, *offsets])))
        A.per_point().coefficients[0].flatten(1).T.numpy().copy().tofile(folder / "coefficients")
        problem.b.tofile(folder / "b")
        self._setting: list[str] = []
        self._runs: list[dict[str, Any]] = []

    @staticmethod
    def entering(problem: Problem, kind: str, folder: Path) -> "Hypre | None":
        """None unless the system is real, not indefinite, and a stencil of radius one on a box."""
        if kind == "indefinite" or driver() is None:
            return None
        A = read_operator(problem.A)
        if not isinstance(A, Operator) or any(A.periodic) or A.dtype.is_complex:
            return None
        suits = A.dim > 1 and max(A.radii) == 1 and min(A.grid) > MOST_FIELDS
        return Hypre(problem, A, kind, folder) if suits else None

    def _run(self, setting: list[str], seconds: float, runs: int) -> dict[str, Any] | None:
        np.zeros_like(self._problem.b).tofile(self._folder / "x")
        command = ["mpirun", "-n", str(torch.get_num_threads()), str(driver()), str(self._folder), *setting]
        command.append(str(runs))
        environment = {**os.environ, "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
        # Like ours, its later runs then find their memory already touched.
        environment |= dict.fromkeys(("MALLOC_TRIM_THRESHOLD_", "MALLOC_MMAP_THRESHOLD_"), "2000000000")
        if hasattr(os, "geteuid") and os.geteuid() == 0:  # as in most containers
            environment |= {"OMPI_ALLOW_RUN_AS_ROOT": "1", "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1"}
        with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, env=environment) as process:
            try:
                words = process.communicate(timeout=runs * seconds + _START_SECONDS)[0].split()
            except subprocess.TimeoutExpired:
                process.terminate()  # unlike a kill, this lets mpirun stop its ranks
                return None
        residual = self._problem.residual(np.fromfile(self._folder / "x"))
        if process.returncode or not residual <= 1.01 * RTOL:
            return None
        setup, solve = float(words[-3]), float(words[-2])
        return {"setup": setup, "solve": solve, "total": setup + solve, "iterations": int(words[-1])}

    def warm_up(self, seconds: float) -> float:
        best = math.inf
        krylovs = ["cg", "alone"] if self._symmetric else ["bicgstab"]
        for krylov in krylovs:
            for name, *options in map(str.split, _CYCLES[: 2 if krylov == "alone" else None]):
                setting = [name, krylov, *options, str(int(self._symmetric))]
                if (run := self._run(setting, min(seconds, 1.2 * best), 1)) and run["total"] < best:
                    best, self._setting, self._runs = run["total"], setting, [run]
        return best

    def take_turn(self) -> None:
        if self._setting and (run := self._run(self._setting, 3 * self._runs[0]["total"], 2)):
            self._runs.append(run)

    def result(self) -> dict[str, Any]:
        if not self._runs:
            return {"status": "no setting solved it in time"}
        return {**summarised(self._runs), "status": "solved", "method": " ".join(self._setting[:-1])}
