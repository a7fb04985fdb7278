"""Limits of memory and of 32-bit counts are named, and 64-bit indices work."""

import numpy as np
import pytest
import scipy.sparse.linalg as spla
from systems import SUITED, noise, residual, saddle_point

import fns
from fns.kernels import sparse
from fns.preconditioners.direct import superlu as direct
from fns.runtime import cgroups, memory, threads


@pytest.mark.parametrize(
    ("groups", "files", "memory", "cores"),
    [
        ("0::/job/step", {"job/memory.max": "5000", "job/step/memory.max": "max"}, [5000], []),
        ("0::/", {"memory.max": "7000", "cpu.max": "max 100000"}, [7000], []),
        ("0::/job/step", {"job/cpu.max": "250000 100000", "job/step/cpu.max": "5000 100000"}, [], [1, 3]),
        ("3:cpu:/a\n4:memory:/docker/a", {"memory/memory.limit_in_bytes": "9000"}, [9000], []),
        ("3:cpu,cpuacct:/a", {"cpu/cpu.cfs_quota_us": "400000", "cpu/cpu.cfs_period_us": "100000"}, [], [4]),
        ("3:cpu,cpuacct:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, [], []),
        ("damaged", {}, [], []),
    ],
)
def test_limits_of_control_groups(groups, files, memory, cores, tmp_path):
    for name, text in {"proc/self/cgroup": groups, **{f"sys/fs/cgroup/{k}": v for k, v in files.items()}}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert list(cgroups.memory_limits(tmp_path)) == memory and list(cgroups.cpu_limits(tmp_path)) == cores


def test_a_cpu_quota_limits_the_threads(monkeypatch):
    monkeypatch.setattr(threads, "_CPU_QUOTAS", [1])
    assert threads.usable_cores() == 1


@pytest.mark.parametrize("job", [{"MEM_PER_NODE": "400"}, {"MEM_PER_CPU": "100", "CPUS_ON_NODE": "4"}])
def test_a_slurm_job_limits_the_memory(job, monkeypatch):
    for name, value in job.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    assert memory.memory_limit() == 100 * 2**20


@pytest.mark.parametrize(("unknowns", "itemsize"), [(1000, 16), (6_500_000, 16), (12_000_000, 8), (50_000_000, 8)])
def test_superlus_work_arrays_stay_within_32_bits(unknowns, itemsize):
    panel = direct.panel_size(unknowns, itemsize)
    assert panel >= 1 and unknowns * max((panel + 1) * itemsize, (2 * panel + 7) * 4) < 2**31


def test_superlus_limits_are_named(monkeypatch):
    def overflow(*_, **__):
        raise SystemError("gstrf was called with invalid arguments")

    A = saddle_point()
    with monkeypatch.context() as patch, pytest.raises(ValueError, match="32-bit indices"):
        patch.setattr(spla, "splu", overflow)
        fns.solve(A, noise(A.shape[0]), method="sparse_lu")
    monkeypatch.setattr(direct, "_LARGEST_INT", 100_000)
    with pytest.raises(ValueError, match="beyond the 32-bit limits"):
        fns.solve(A, noise(A.shape[0]), method="sparse_lu")


@pytest.mark.parametrize("kind", ["aggregation_amg", "nodal_amg", "triangular", "sparse_lu"])
def test_64_bit_indices(kind, monkeypatch):
    A = SUITED[kind]()
    b = A @ noise(A.shape[0])
    narrow = fns.solve(A, b)
    monkeypatch.setattr(sparse, "NARROW_ENTRIES", 0)
    solver = fns.Solver(A)
    assert solver._system.A.sparse.matrix.indices.dtype == np.int64
    wide = solver.solve(b)
    assert residual(A, wide.x, b) <= 1e-6 and (wide.method, wide.iterations) == (narrow.method, narrow.iterations)
