"""`python -m fns.benchmark.rates` measures the rates of `fns.solver.selection.work_model` on this machine."""

import time
from collections.abc import Callable

import numpy as np
import torch
from scipy.optimize import nnls

from fns.gallery.problems import entry
from fns.preconditioners.direct import pardiso
from fns.preconditioners.direct.analysis import PardisoAnalysis, Request, SuperLUAnalysis, ordering_work
from fns.preconditioners.work import Work
from fns.runtime.threads import in_own_threads, usable_cores
from fns.solver.selection.choice import Choice
from fns.solver.selection.work_model import RATES
from fns.solver.system import System
from fns.structure.facts import Facts
from fns.structure.layout import read_operator

# The counts of a job, and its seconds.
Sample = tuple[Work, float]
_ITERATIVE = [
    ("porous", (96, 96, 96), "aggregation_amg"),
    ("porous", (768, 768), "classical_amg"),
    ("elasticity", (320, 320), "nodal_amg"),
    ("solid", (28, 28, 28), "voxel_multigrid"),
    ("Poisson", (1023, 1023), "fast_transform"),
    ("Poisson", (95, 95, 95), "fast_transform"),
]
# In 2D the entries of the factors take the time, and in 3D their flops.
_FOR_SUPERLU = [("porous", (300, 300)), ("elasticity", (128, 128)), ("log-normal σ=1", (31, 31, 31))]
_FOR_PARDISO = [("porous", (500, 500)), ("elasticity", (256, 256)), ("log-normal σ=1", (55,) * 3), ("solid", (26,) * 3)]


def _seconds(job: Callable[[], object], repeats: int = 3) -> float:
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        job()
        times.append(time.perf_counter() - start)
    return min(times)


def _iterative_samples(family: str, grid: tuple[int, ...], name: str) -> list[Sample]:
    plan = System(read_operator(entry(family, *grid).build().A), Choice.of("auto", False, name)).plan
    (candidate, inverse), r = plan.first(), torch.ones(1, *plan.facts.A.grid, dtype=torch.float64)
    effort = candidate.method.effort(plan.system)
    samples = [(inverse.work or effort.iteration, _seconds(lambda: inverse(r), 10))]
    if effort.setup.coarsened:
        samples.append((effort.setup, _seconds(lambda: candidate.method.setup(plan.system))))
    return samples


def _superlu_sample(family: str, grid: tuple[int, ...]) -> Sample:
    facts = Facts(read_operator(entry(family, *grid).build().A))
    analysis = SuperLUAnalysis(Request(facts.A.sparse, facts))
    return analysis.effort.setup, _seconds(analysis.factor, 1)


def _pardiso_samples(family: str, grid: tuple[int, ...]) -> list[Sample]:
    facts, found = Facts(read_operator(entry(family, *grid).build().A)), list[PardisoAnalysis]()
    analysing = _seconds(lambda: found.append(PardisoAnalysis(Request(facts.A.sparse, facts))), 2)
    factoring = found[0].effort.setup, _seconds(lambda: found.pop().factor(), 2)
    return [(Work(ordered=ordering_work(facts, facts.planar)), analysing), factoring]


@in_own_threads
def _fitted_nanoseconds() -> np.ndarray:
    """Fit one rate to each count, so that the relative errors of all samples are least."""
    samples = [sample for case in _ITERATIVE for sample in _iterative_samples(*case)]
    samples += [_superlu_sample(*case) for case in _FOR_SUPERLU]
    if pardiso.is_installed():
        samples += [sample for case in _FOR_PARDISO for sample in _pardiso_samples(*case)]
    counts = np.array([[vars(work)[kind] / seconds for kind in RATES] for work, seconds in samples])
    return nnls(counts * 1e-9, np.ones(len(samples)))[0]


def main() -> None:
    threads, rates = max(usable_cores(), 2), []
    for count in (1, threads):
        torch.set_num_threads(count)
        rates.append(_fitted_nanoseconds())
    print(f"{'count':14}{'nanoseconds':>12}{'serial share':>14}   in the model")
    for kind, alone, shared in zip(RATES, *rates, strict=True):
        serial_share = (shared / (alone or np.nan) - 1 / threads) / (1 - 1 / threads)
        print(f"{kind:14}{alone:12.3g}{np.clip(serial_share, 0, 1):14.2f}   {RATES[kind]}")


if __name__ == "__main__":
    main()
