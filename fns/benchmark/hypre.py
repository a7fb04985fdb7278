"""hypre's structured multigrid and its BoomerAMG as peers, where `mpicc`, `mpirun` and its library are installed."""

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

from fns.benchmark.peers import RTOL
from fns.benchmark.timing import summarised
from fns.evaluation.measure import Problem
from fns.operators.operator import MOST_FIELDS, Operator
from fns.structure.layout import read_operator

NAME = "hypre"
BOOMER = "BoomerAMG"
HEADERS = "/usr/include/hypre"
# Cycle, relaxation (1 Jacobi, 2 red–black), coarse operator (0 Galerkin, 1 five-point), skipped relaxation, sweeps.
_CYCLES = [
    "pfmg 2 1 1 1",
    "pfmg 2 0 1 1",
    "pfmg 2 1 0 1",
    "smg 0 0 0 1",
    "pfmg 1 0 0 1",
    "pfmg 1 0 1 1",
    "pfmg 2 1 1 2",
]
# Strength threshold, levels of aggressive coarsening, unknowns per point.
_BOOMER_SETTINGS = ["0.25 1 1", "0.25 0 1", "0.6 0 1", "0.5 0 2", "0.5 0 3"]
_CUT_OFF = 1.2  # a setting is stopped at this many times the time of the fastest one
_START_SECONDS = 1.0
_FILLING_SECONDS = 4e-7  # for each entry of A, before hypre's clock starts


@functools.cache
def driver(name: str = "hypre_driver.c") -> Path | None:
    """Return the compiled driver, or None if it cannot be built here."""
    if not (shutil.which("mpicc") and shutil.which("mpirun")):
        return None
    folder = Path(tempfile.mkdtemp(prefix="fns-hypre-"))
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    source = Path(__file__).with_name(name)
    command = ["mpicc", "-O2", f"-I{HEADERS}", str(source), "-lHYPRE", "-lm", "-o", str(folder / "driver")]
    return folder / "driver" if subprocess.run(command, capture_output=True).returncode == 0 else None


class Hypre:
    """A contender that tries its settings in the warm-up and takes its turns with the best, on one rank per core."""

    def __init__(self, problem: Problem, folder: Path, source: str, settings: list[list[str]], last_word: int) -> None:
        """The driver takes a setting and then `last_word`, which describes the system."""
        self._problem, self._folder, self._source, self._last_word = problem, folder, source, last_word
        problem.b.tofile(folder / "b")
        self.settings = settings
        self._solved: list[tuple[float, list[str]]] = []
        self._runs: list[dict[str, Any]] = []

    def _run(self, setting: list[str], seconds: float, runs: int) -> dict[str, Any] | None:
        np.zeros_like(self._problem.b).tofile(self._folder / "x")
        command = ["mpirun", "-n", str(torch.get_num_threads()), str(driver(self._source)), str(self._folder), *setting]
        command += [str(self._last_word), str(runs)]
        seconds = runs * (seconds + _FILLING_SECONDS * self._problem.A.nnz) + _START_SECONDS
        environment = {**os.environ, "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
        # Like ours, its later runs then find their memory already touched.
        environment |= dict.fromkeys(("MALLOC_TRIM_THRESHOLD_", "MALLOC_MMAP_THRESHOLD_"), "2000000000")
        if hasattr(os, "geteuid") and os.geteuid() == 0:  # as in most containers
            environment |= {"OMPI_ALLOW_RUN_AS_ROOT": "1", "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1"}
        with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, env=environment) as process:
            try:
                words = process.communicate(timeout=seconds)[0].split()
            except subprocess.TimeoutExpired:
                process.terminate()  # unlike a kill, this lets mpirun stop its ranks
                return None
        residual = self._problem.residual(np.fromfile(self._folder / "x"))
        if process.returncode or not residual <= 1.01 * RTOL:
            return None
        setup, solve = float(words[-3]), float(words[-2])
        return {"setup": setup, "solve": solve, "total": setup + solve, "iterations": int(words[-1])}

    def warm_up(self, seconds: float) -> float:
        for setting in self.settings:
            if run := self._run(setting, min(seconds, _CUT_OFF * self._fastest), 1):
                if run["total"] < self._fastest:
                    self._runs = [run]
                self._solved = sorted([*self._solved, (run["total"], setting)])
        return self._fastest

    @property
    def _fastest(self) -> float:
        return self._solved[0][0] if self._solved else math.inf

    def best_settings(self) -> list[list[str]]:
        """Return the two fastest of the warm-up, if that many solved the system."""
        return [setting for _, setting in self._solved[:2]]

    def take_turn(self) -> None:
        if self._runs and (run := self._run(self._solved[0][1], 3 * self._runs[0]["total"], 2)):
            self._runs.append(run)

    def result(self) -> dict[str, Any]:
        if not self._runs:
            return {"status": "no setting solved it in time"}
        return {**summarised(self._runs), "status": "solved", "method": " ".join(self._solved[0][1])}


def _structured(problem: Problem, is_definite: bool, folder: Path) -> Hypre | None:
    """Return the contender for a stencil of radius one on a box."""
    A = read_operator(problem.A)
    if not isinstance(A, Operator) or any(A.periodic) or A.dim == 1 or max(A.radii) > 1 or min(A.grid) <= MOST_FIELDS:
        return None
    padding = [1] * (3 - A.dim)
    offsets = [step for offset in A.offsets for step in (*offset[::-1], *[0] * len(padding))]
    (folder / "layout").write_text(" ".join(map(str, [A.dim, len(A.offsets), *A.grid[::-1], *padding, *offsets])))
    A.per_point().coefficients[0].flatten(1).T.numpy().copy().tofile(folder / "coefficients")
    settings = [
        [name, krylov, *options]
        for krylov in (["cg", "alone"] if is_definite else ["bicgstab"])
        for name, *options in map(str.split, _CYCLES[: 2 if krylov == "alone" else None])
    ]
    return Hypre(problem, folder, "hypre_driver.c", settings, int(is_definite))


def _algebraic(problem: Problem, is_definite: bool, folder: Path) -> Hypre:
    A, rows = problem.A, len(problem.b)
    for name, array in {"starts": A.indptr.astype("i4"), "columns": A.indices.astype("i4"), "values": A.data}.items():
        array.tofile(folder / name)
    settings = [
        ["cg" if is_definite else "gmres", *options, width]
        for *options, width in map(str.split, _BOOMER_SETTINGS)
        if width == "1" or (rows % int(width) == 0 and A.nnz > 6 * int(width) * rows)
    ]
    return Hypre(problem, folder, "boomer_driver.c", settings, rows)


def contenders(problem: Problem, kind: str, folder: Path) -> dict[str, Hypre]:
    """Those that apply: the system must be real, and not indefinite."""
    if kind == "indefinite" or problem.A.dtype.kind == "c" or driver() is None:
        return {}
    found = {
        NAME: _structured(problem, kind == "definite", folder),
        BOOMER: _algebraic(problem, kind == "definite", folder),
    }
    return {name: contender for name, contender in found.items() if contender is not None}
