"""A seismic survey on a Dask cluster: each worker sets up once per frequency, and then solves for blocks of sources.

The solvers live on the workers and are never sent. If a worker is lost, Dask runs its tasks elsewhere.
"""

import argparse
import os
import uuid

import numpy as np
from distributed import Client, as_completed, get_worker

import fns


def operator(n: int, frequency: float) -> fns.Stencil:
    """The frequency is in cycles per cell at the surface."""
    z, x = np.meshgrid(*[np.linspace(-1, 1, n)] * 2, indexing="ij")
    speed = 1.4 + 0.4 * z + 0.1 * np.sin(5 * x) * (z + 1)
    sponge = ((np.maximum(abs(x), abs(z)) - 0.75) / 0.25).clip(0) ** 2
    squared = (2 * np.pi * frequency / speed) ** 2 * (1 + 1j * sponge)
    return fns.Stencil({(0, 0): 4 - squared, (0, 1): -1, (0, -1): -1, (1, 0): -1, (-1, 0): -1}, (n, n))


def shoot(n: int, frequency: float, places: np.ndarray) -> tuple[np.ndarray, str]:
    """What a line of receivers records from each source, and a mark of the set-up that served."""
    solvers = vars(get_worker()).setdefault("fns_solvers", {})
    if (n, frequency) not in solvers:
        solvers[n, frequency] = fns.Solver(operator(n, frequency)), uuid.uuid4().hex
    (solver, mark), sources = solvers[n, frequency], np.zeros((n, n, len(places)), complex)
    sources[n // 6, places, np.arange(len(places))] = 1
    return solver.solve(sources.reshape(n * n, -1)).x.reshape(sources.shape)[n // 6].T, mark


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scheduler", help="the address of a running cluster; without it, two local workers start")
    parser.add_argument("--size", type=int, default=255)
    parser.add_argument("--lose-a-worker", action="store_true", help="end one local worker after the first result")
    arguments = parser.parse_args()
    if arguments.scheduler and arguments.lose_a_worker:
        parser.error("--lose-a-worker is only for the local workers")
    n, frequencies = arguments.size, (0.05, 0.075, 0.1)
    places = np.linspace(n // 5, n - n // 5, 16).astype(int)
    local = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None, "host": "127.0.0.1"}
    with Client(arguments.scheduler) if arguments.scheduler else Client(**local) as client:
        workers = client.run(os.getpid)
        shots = [client.submit(shoot, n, own, block) for own in frequencies for block in np.split(places, 4)]
        if arguments.lose_a_worker:
            next(as_completed(shots))
            os.kill(min(workers.values()), 9)
        records, marks = zip(*client.gather(shots), strict=True)
    data = np.concatenate(records).reshape(len(frequencies), len(places), n)[:, :, places]
    print(f"{len(frequencies)} frequencies and {len(places)} sources, from {len(set(marks))} set-ups")
    print(f"reciprocity holds to {np.abs(data - data.mT).max() / np.abs(data).max():.1e}")


if __name__ == "__main__":
    main()
