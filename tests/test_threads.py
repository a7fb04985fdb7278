"""Work that is shared among threads gives what one thread gives."""

import threading
import time

import numpy as np
import pytest
import scipy.fft
import torch
from systems import blobs, diffusion, noise, residual

import fns
from fns.kernels import fft
from fns.kernels.threads import PARALLEL_POINTS, own_threads, side_by_side, split
from fns.kernels.vectors import in_rows


def test_each_share_runs_once_whoever_takes_it(two_threads):
    counts, takers, rng = np.zeros(2, int), set(), np.random.default_rng(0)

    def share(start, stop, pauses):
        counts[start:stop] += 1
        takers.add((start, threading.get_ident()))
        if pauses[start]:
            time.sleep(pauses[start])
        return start

    with own_threads():
        for _ in range(300):
            assert split(share, 2, PARALLEL_POINTS, rng.choice([0, 0, 1e-4, 6e-3], 2)) == [0, 1]
    assert counts.tolist() == [300, 300]
    assert (1, threading.get_ident()) in takers and len(takers) > 2


@pytest.mark.parametrize("failing", [0, 1])
def test_an_error_in_any_share_reaches_the_caller_and_leaves_no_trace(two_threads, failing):
    def share(start, stop):
        time.sleep(0.01)
        return 1 // (start - failing)

    with own_threads():
        with pytest.raises(ZeroDivisionError):
            split(share, 2, PARALLEL_POINTS)
        assert split(lambda start, stop: stop, 10, PARALLEL_POINTS) == [5, 10]
        with pytest.raises(ZeroDivisionError):
            side_by_side(lambda k: share(k, k), range(6), 50_000)
        assert side_by_side(str, range(1, 4), 50_000) == ["1", "2", "3"]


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
    with own_threads():
        sines, half, full = fft.trigonometric(x, "dst", 2, axes, False), fft.forward(x, axes), fft.forward(1j * x, axes)
        assert np.allclose(sines, scipy.fft.dstn(x, 2, axes=axes, norm="ortho"))
        assert np.allclose(half, scipy.fft.rfftn(x, axes=axes)) and np.allclose(full, scipy.fft.fftn(1j * x, axes=axes))
        assert np.allclose(fft.inverse(half, axes, shape[-1]), x) and np.allclose(fft.inverse(full, axes, None), 1j * x)


@pytest.mark.parametrize("shape", [(70_001, 3), (3, 70_001), (500, 400)])
def test_transposed_blocks_keep_their_entries(two_threads, shape):
    x = torch.from_numpy(noise(*shape)).T
    with own_threads():
        assert (rows := in_rows(x)).is_contiguous() and torch.equal(rows, x)
