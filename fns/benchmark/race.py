"""Running all solvers on one system."""

import math
import tempfile
from collections import Counter
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from fns.benchmark import hypre
from fns.benchmark.peers import peers_for
from fns.benchmark.timing import OURS, Contender, store
from fns.gallery.problems import Entry, entry

Record = dict[str, Any]
# A peer whose warm-up takes this many times as long as the fastest one's is out. The margin covers timing noise.
_CUT_OFF = 1.5
_COLD_CUT_OFF = 2.5  # the same for hypre, whose warm-up also pays for fresh memory
# The same on the smaller system of a screening. It covers the ground that a direct solver loses on the larger one.
_SCREENING_CUT_OFF = 5
_SCREENING_SHARE = 1 / 8  # of the unknowns
_FEWEST_FOR_SCREENING = 10_000  # points of the grid
_FINALISTS_PER_PACKAGE = 2
_FINALISTS_OF_PYAMG = 1  # it runs on one thread, and so takes long
_TIMED_SECONDS = 5  # a solver takes only the turns that fit in this; with none, its warm-up counts


class _Caps(NamedTuple):
    seconds: float
    memory: float


def _resized(system: Entry, points: float) -> Entry:
    return replace(system, grid=(round(points ** (1 / len(system.grid))) | 1,) * len(system.grid))


class _Field:
    """The solvers that have entered for one system. Its files and their processes last as long as `stack`."""

    def __init__(self, system: Entry, caps: _Caps, stack: ExitStack) -> None:
        self._system, self._caps, self._stack = system, caps, stack
        self._folder, problem = Path(stack.enter_context(tempfile.TemporaryDirectory())), system.build()
        store(problem, self._folder / "system.npz")
        arrays = (problem.A.data, problem.A.indices, problem.A.indptr, problem.b, problem.b)
        self.size = {"unknowns": len(problem.b), "bytes": sum(array.nbytes for array in arrays)}
        self._is_complex = problem.A.dtype.kind == "c"
        self.with_mpi = hypre.contenders(problem, system.kind, self._folder) if system.with_peers else {}
        self.entered: dict[str, Contender | hypre.Hypre] = {}
        self.warm_ups: dict[str, float] = {}

    @property
    def peers(self) -> list[str]:
        """All that apply. A likely winner is first, so that the others can be cut short."""
        others = peers_for(self._system, self._is_complex) if self._system.with_peers else []
        return [*others[:1], *self.with_mpi, *others[1:]]

    @property
    def best(self) -> float:
        return min((seconds for name, seconds in self.warm_ups.items() if name != OURS), default=math.inf)

    def _practice(self, points: int) -> Path:
        """Return a small system of the same kind, on which a solver first loads its code."""
        system, path = self._system, self._folder / f"practice_{points}.npz"
        if not system.is_square:
            system = entry("heterogeneous Helmholtz" if self._is_complex else "log-normal σ=1", 47, 47)
        if not path.exists():
            store(_resized(system, points).build(), path)
        return path

    def enter(self, name: str, cut_off: float) -> None:
        """Warm a solver up. A peer is stopped at `cut_off` times the time of the fastest one so far."""
        seconds = 10 * self._caps.seconds if name == OURS else min(self._caps.seconds, cut_off * self.best + 0.2)
        if name in self.with_mpi:
            self.entered[name], self.warm_ups[name] = self.with_mpi[name], self.with_mpi[name].warm_up(seconds)
            return
        # Ours loads some of its kernels only for long vectors.
        practice, path = self._practice(20_000 if name == OURS else 4000), self._folder / "system.npz"
        self.entered[name] = contender = Contender(name, path, practice, self._system.kind, seconds, self._caps.memory)
        self._stack.callback(contender.stop)
        self.warm_ups[name] = contender.warm_up()
        for other, solver in self.entered.items():
            if isinstance(solver, Contender) and other != OURS and self.warm_ups[other] > _CUT_OFF * self.best:
                solver.stop()


def _finalists(system: Entry, caps: _Caps) -> dict[str, list[list[str]]]:
    """Try every peer on a smaller system. Return the promising ones, fastest first, with hypre's best settings."""
    with ExitStack() as stack:
        field = _Field(_resized(system, _SCREENING_SHARE * math.prod(system.grid)), caps, stack)
        for name in field.peers:
            field.enter(name, _SCREENING_CUT_OFF)
    finalists: dict[str, list[list[str]]] = {}
    places = Counter[str]()
    for name, seconds in sorted(field.warm_ups.items(), key=lambda item: item[1]):
        package = name.split()[0]
        places[package] += 1
        most = _FINALISTS_OF_PYAMG if package == "PyAMG" else _FINALISTS_PER_PACKAGE
        if seconds <= _SCREENING_CUT_OFF * field.best < math.inf and places[package] <= most:
            finalists[name] = field.with_mpi[name].best_settings() if name in field.with_mpi else []
    return finalists


def race(system: Entry, repeats: int, seconds: float, memory: float) -> Record:
    """After a warm-up, fns and the peers that might win take turns, so that a slow spell of the machine hits all."""
    caps = _Caps(seconds, memory)
    is_screened = system.with_peers and system.is_square and math.prod(system.grid) > _FEWEST_FOR_SCREENING
    finalists = _finalists(system, caps) if is_screened else {}
    with ExitStack() as stack:
        field = _Field(system, caps, stack)
        field.enter(OURS, math.inf)
        for name in [name for name in finalists if name in field.peers] or field.peers:
            if finalists.get(name):
                field.with_mpi[name].settings = finalists[name]
            field.enter(name, _COLD_CUT_OFF if name in field.with_mpi else _CUT_OFF)
        for turn in range(1, repeats + 1):
            for name, warm_up in field.warm_ups.items():
                if turn * warm_up < _TIMED_SECONDS and (name == OURS or warm_up <= _COLD_CUT_OFF * field.best):
                    field.entered[name].take_turn()
    results = {name: solver.result() for name, solver in field.entered.items()}
    return {
        "family": system.family,
        "grid": list(system.grid),
        "is_mesh": system.is_mesh,
        **field.size,
        "results": results,
    }
