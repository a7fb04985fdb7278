"""Work that is shared among threads gives what one thread gives."""

import os
import subprocess
import sys
import textwrap
import threading
import time

import numpy as np
import pytest
import scipy.fft
import torch
from systems import SUITED, blobs, diffusion, noise, residual

import fns
from fns.kernels import fft
from fns.kernels.vectors import in_rows
from fns.runtime import threads
from fns.runtime.threads import LEAST_PARALLEL_WORK, WORK_PER_THREAD, in_own_threads, side_by_side, split


def test_each_share_runs_once_whoever_takes_it(two_threads):
    counts, takers, rng = np.zeros(2, int), set(), np.random.default_rng(0)

    def share(start, stop, pauses):
        counts[start:stop] += 1
        takers.add((start, threading.get_ident()))
        if pauses[start]:
            time.sleep(pauses[start])
        return start

    @in_own_threads
    def check():
        for _ in range(300):
            assert split(share, 2, LEAST_PARALLEL_WORK, rng.choice([0, 0, 1e-4, 6e-3], 2)) == [0, 1]

    check()
    assert counts.tolist() == [300, 300]
    assert (1, threading.get_ident()) in takers and len(takers) > 2


@pytest.mark.parametrize("failing", [0, 1])
def test_an_error_in_any_share_reaches_the_caller_and_leaves_no_trace(two_threads, failing):
    def share(start, stop):
        time.sleep(0.01)
        return 1 // (start - failing)

    @in_own_threads
    def check():
        with pytest.raises(ZeroDivisionError):
            split(share, 2, LEAST_PARALLEL_WORK)
        assert split(lambda start, stop: stop, 10, LEAST_PARALLEL_WORK) == [5, 10]
        with pytest.raises(ZeroDivisionError):
            side_by_side(lambda k: share(k, k), range(6), 50_000)
        assert side_by_side(str, range(1, 4), 50_000) == ["1", "2", "3"]

    check()


def test_no_thread_stays_busy_after_a_solve(two_threads):
    A = diffusion(np.exp(blobs((400, 400))))
    b = noise(A.shape[0])
    assert residual(A, fns.solve(A, b).x, b) <= 1e-6
    time.sleep(0.3)
    before = time.process_time()
    time.sleep(0.3)
    assert time.process_time() - before < 0.1


@pytest.mark.parametrize(("shape", "axes"), [((1, 401, 350), (1, 2)), ((20, 81, 90), (1, 2)), ((1, 130_000), (1,))])
def test_transforms_in_threads_match_scipy(two_threads, shape, axes):
    x = noise(*shape)

    @in_own_threads
    def check():
        sines, half, full = fft.trigonometric(x, "dst", 2, axes, False), fft.forward(x, axes), fft.forward(1j * x, axes)
        assert np.allclose(sines, scipy.fft.dstn(x, 2, axes=axes, norm="ortho"))
        assert np.allclose(half, scipy.fft.rfftn(x, axes=axes)) and np.allclose(full, scipy.fft.fftn(1j * x, axes=axes))
        assert np.allclose(fft.inverse(half, axes, shape[-1]), x) and np.allclose(fft.inverse(full, axes, None), 1j * x)

    check()


@pytest.mark.parametrize("shape", [(70_001, 3), (3, 70_001), (500, 400)])
def test_transposed_blocks_keep_their_entries(two_threads, shape):
    x = torch.from_numpy(noise(*shape)).T

    @in_own_threads
    def check():
        assert (rows := in_rows(x)).is_contiguous() and torch.equal(rows, x)

    check()


def test_shares_are_capped_by_work_and_by_cores(use_threads, monkeypatch):
    shares = in_own_threads(lambda points: len(split(lambda start, stop: None, 1000, points)))
    use_threads(64)
    assert [shares(points) for points in (1000, 5 * WORK_PER_THREAD, 10**9)] == [1, 5, 64]
    monkeypatch.setattr(threads, "usable_cores", lambda: 3)
    assert shares(10**9) == 3


def test_the_callers_defaults_neither_matter_nor_change():
    A = SUITED["factored_band"]()
    b = A @ noise(A.shape[0])
    x = fns.solve(A, b).x
    with torch.device("meta"), np.errstate(all="raise"):
        solver = fns.Solver(A)
        assert np.array_equal(solver.solve(b).x, x) and np.isfinite(solver.aspreconditioner() @ b).all()
        assert torch.empty(1).is_meta and np.geterr()["under"] == "raise"


PREAMBLE = """
import atexit, os, random, signal, threading, time, numpy as np, threadpoolctl, torch, fns
fns.runtime.threads.usable_cores = lambda: 64
torch.set_num_threads(3)
threadpoolctl.threadpool_limits(2, "blas")
A = fns.Stencil({(0, 0): 4.0, (0, 1): -1, (0, -1): -1, (1, 0): -1, (-1, 0): -1}, (500, 400))
solver, b = fns.Solver(A), np.ones(A.grid)
def settings():
    blas = [own["num_threads"] for own in threadpoolctl.threadpool_info()]
    return torch.get_num_threads(), torch.is_grad_enabled(), torch.is_inference_mode_enabled(), np.geterr(), blas
before = settings()
"""
HARD_TIMES = {
    "at exit": "atexit.register(lambda: print(solver.solve(b).converged))",
    "interrupts": """
        solver.solve(b)
        small = fns.Solver(np.eye(2))
        small.solve([1, 1])  # Numba itself does not survive an interrupt while it loads a kernel
        signal.signal(signal.SIGALRM, signal.default_int_handler)
        for k in range(300):
            try:
                signal.setitimer(signal.ITIMER_REAL, random.Random(k).uniform(0.001, 0.005))
                for _ in range(50):
                    small.solve([1, 1]) if k % 3 else solver.solve(b)
                time.sleep(0.01)
            except KeyboardInterrupt:
                pass
            assert k % 30 or settings() == before
        print(solver.solve(b).converged and settings() == before and threading.active_count() <= 4)
    """,
    "OpenBLAS between solves": """
        square, products = np.random.default_rng(0).random((400, 400)), []
        for _ in range(10):
            products.append(square @ square)
            assert solver.solve(b).converged and settings() == before
        print(all(np.allclose(own, np.einsum("ij,jk", square, square)) for own in products))
    """,
    "forks": """
        stop, statuses = threading.Event(), []
        def work():
            while not stop.is_set():
                fns.solve(A, b)
        thread = threading.Thread(target=work)
        thread.start()
        for _ in range(15):
            time.sleep(0.01)
            if not (child := os.fork()):
                signal.alarm(100)
                os._exit(int(not (fns.solve(A, b).converged and solver.solve(b).converged and settings() == before)))
            statuses.append(os.waitpid(child, 0)[1])
        stop.set()
        thread.join()
        print(not any(statuses))
    """,
}


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork and timers")
@pytest.mark.parametrize("name", HARD_TIMES)
def test_solves_at_hard_times(name):
    code = PREAMBLE + textwrap.dedent(HARD_TIMES[name])
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=400)
    assert done.stdout.strip() == "True" and done.returncode == 0, done.stderr[-2000:]
