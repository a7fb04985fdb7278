"""Solves from the caller's threads, processes and autocast regions."""

import multiprocessing
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse as sp
import threadpoolctl
import torch
from systems import (
    blobs,
    diffusion,
    laplacian,
    noise,
)

import fns

N = 36 * 40
HEAT = diffusion(np.exp(blobs((36, 40))))
WIND = sp.csr_array(
    HEAT
    + sp.diags_array(np.exp(blobs((36, 40), seed=1)).ravel())
    @ sp.diags_array([0.5, -0.5], offsets=[0, -40], shape=(N, N))
)
ORDER, FIXED, B = np.random.default_rng(0).permutation(N), 1.0 * (noise(N) > 1.5), noise(N, seed=3)
CONSTANT, VARIABLE, SOURCE = laplacian((20, 25)), diffusion(np.exp(noise(20, 25))), noise(500)
both = pytest.mark.parametrize("A", [CONSTANT, VARIABLE], ids=["constant", "variable"])


@pytest.mark.filterwarnings("ignore:.*fork")
def test_serves_a_pool_of_processes(two_threads):
    solver = fns.Solver(WIND, model="convection")
    x = solver.solve(B).x
    with multiprocessing.Pool(1) as pool:
        assert np.array_equal(pool.apply_async(solver.solve, [B]).get(120).x, x)


@pytest.mark.parametrize("model", ["auto", "convection"])
def test_autocast_has_no_effect(model):
    x = fns.solve(WIND, B, model=model).x
    with torch.autocast("cpu"):
        assert np.array_equal(fns.solve(WIND, B, model=model).x, x) and torch.is_autocast_enabled("cpu")


def test_overlapping_solves_leave_the_thread_setting_alone(two_threads):
    seen, solver = [], fns.Solver(HEAT)

    def look(*_):
        with ThreadPoolExecutor(1) as fresh:
            seen.append(fresh.submit(torch.get_num_threads).result())

    def solve(_):
        solver.solve(B)
        return torch.get_num_threads()

    solver.solve(B, callback=look)
    with ThreadPoolExecutor(4) as pool:
        seen += pool.map(solve, range(16))
    look()
    assert set(seen) == {2}


def test_many_right_hand_sides_side_by_side(two_threads):
    A, b = diffusion(np.exp(blobs((150, 150)))), noise(22_500, 5)
    solver = fns.Solver(A)
    assert np.array_equal(solver.solve(b).x[:, 3], solver.solve(b[:, 3]).x)


@both
def test_repeatable_and_leaves_the_caller_alone(A, two_threads):
    def state():
        blas = [library["num_threads"] for library in threadpoolctl.threadpool_info()]
        return pickle.dumps(
            (np.random.get_state(), torch.get_rng_state().numpy(), torch.get_num_threads(), blas, A, SOURCE, x0)
        )

    x0 = noise(500, seed=1)
    fns.solve(A, SOURCE)
    fns.models.files.shipped_model.cache_clear()
    before = state()
    first, second = fns.solve(A, SOURCE, x0=x0), fns.solve(A, SOURCE, x0=x0)
    assert np.array_equal(first.x, second.x) and state() == before


def test_one_solver_serves_several_threads():
    solver = fns.Solver(VARIABLE)
    with ThreadPoolExecutor(3) as pool:
        assert all(np.array_equal(result.x, solver.solve(SOURCE).x) for result in pool.map(solver.solve, [SOURCE] * 6))
