"""Running all solvers on one system."""

import math
import tempfile
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

from fns.benchmark import hypre
from fns.benchmark.peers import peers_for
from fns.benchmark.timing import OURS, Contender, store
from fns.gallery.problems import Entry, entry

Record = dict[str, Any]
# A peer whose warm-up takes this many times as long as the fastest one's is out. The margin covers timing noise.
_CUT_OFF = 1.5
_COLD_CUT_OFF = 2.5  # the same for hypre, whose warm-up also pays for fresh memory
_LARGE = 100_000  # unknowns
_LONG_SECONDS = 8  # a solver that takes longer is timed by its warm-up alone


def _small_relative(system: Entry, is_complex: bool, points: int) -> Entry:
    if max(system.grid) != min(system.grid):
        system = entry("heterogeneous Helmholtz" if is_complex else "log-normal σ=1", 47, 47)
    return replace(system, grid=(round(points ** (1 / len(system.grid))) | 1,) * len(system.grid))


def race(system: Entry, repeats: int, seconds: float, memory: float) -> Record:
    """After a warm-up, fns and the peers that might win take turns, so that a slow spell of the machine hits all."""
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        path, small, medium = (Path(folder, f"{name}.npz") for name in ("system", "small", "medium"))
        problem = system.build()
        is_complex = problem.A.dtype.kind == "c"
        store(problem, path)
        store(_small_relative(system, is_complex, 4000).build(), small)
        # Ours loads some of its kernels only for long vectors.
        store(_small_relative(system, is_complex, 20_000).build(), medium)
        arrays = (problem.A.data, problem.A.indices, problem.A.indptr, problem.b, problem.b)
        size = {"unknowns": len(problem.b), "bytes": sum(array.nbytes for array in arrays)}
        with_mpi = hypre.contenders(problem, system.kind, Path(folder)) if system.with_peers else {}
        del problem, arrays
        field: dict[str, Contender | hypre.Hypre] = {}
        warm_ups: dict[str, float] = {}
        stops: dict[str, Callable[[], None]] = {}

        def enter(name: str, cap: float, first: Path) -> None:
            field[name] = contender = Contender(name, path, first, system.kind, cap, memory)
            stops[name] = stack.callback(contender.stop)
            warm_ups[name] = contender.warm_up()

        def best() -> float:
            return min((taken for name, taken in warm_ups.items() if name != OURS), default=math.inf)

        def enter_peer(name: str) -> None:
            enter(name, min(seconds, _CUT_OFF * best() + 0.3), small)
            for other, stop in stops.items():
                if other != OURS and warm_ups[other] > _CUT_OFF * best():
                    stop()

        enter(OURS, 10 * seconds, medium)
        peers = peers_for(system, is_complex) if system.with_peers else []
        for name in peers[:1]:
            enter_peer(name)
        for name, peer in with_mpi.items():
            field[name], warm_ups[name] = peer, peer.warm_up(min(seconds, _COLD_CUT_OFF * best()))
        # PyAMG runs on one thread, so on a large system its heavier forms have no chance against hypre.
        spares_pyamg = size["unknowns"] > _LARGE and any(warm_ups[name] < math.inf for name in with_mpi)
        for name in peers[1:]:
            if not (spares_pyamg and name.startswith("PyAMG") and not name.endswith("light")):
                enter_peer(name)
        limit = _COLD_CUT_OFF * best()
        close = [name for name, taken in warm_ups.items() if taken < _LONG_SECONDS and (name == OURS or taken <= limit)]
        for _ in range(repeats):
            for name in close:
                field[name].take_turn()
    results = {name: contender.result() for name, contender in field.items()}
    return {"family": system.family, "grid": list(system.grid), "is_mesh": system.is_mesh, **size, "results": results}
