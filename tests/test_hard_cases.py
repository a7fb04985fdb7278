"""Input that has tripped up other solvers."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse as sp
import scipy.sparse.linalg as spla
import threadpoolctl
import torch
from systems import diffusion, laplacian, noise, residual

import fns

CONSTANT, VARIABLE, B = laplacian((20, 25)), diffusion(np.exp(noise(20, 25))), noise(500)
both = pytest.mark.parametrize("A", [CONSTANT, VARIABLE], ids=["constant", "variable"])


@both
def test_nothing_to_do(A):
    zero = fns.solve(A, 0 * B, x0=B)
    assert zero.converged and zero.iterations == 0 and not zero.x.any() and zero.residuals == [0]
    x = spla.spsolve(A, B)
    solved = fns.solve(A, B, x0=x)
    assert solved.iterations == 0 and np.array_equal(solved.x, x) and not np.shares_memory(solved.x, x)


@both
@pytest.mark.parametrize(("a", "b"), [(1e20, 1e20), (1e-20, 1e-20), (1e20, 1e-20), (-1e-20, 1e20), (1e200, 1e200)])
def test_scale_changes_nothing(A, a, b):
    plain, scaled = fns.solve(A, B), fns.solve(a * A, b * B)
    assert scaled.iterations == plain.iterations
    assert residual(A, scaled.x * (a / b), B) <= 1e-6


SINGULAR = {
    "neumann": laplacian((20, 25), "neumann"),
    "periodic": laplacian((20, 25), "periodic"),
    "variable": diffusion(np.exp(noise(20, 25)), dirichlet=False),
}


@pytest.mark.parametrize("name", SINGULAR)
def test_consistent_singular_system_gives_the_zero_mean_solution(name):
    b = B - B.mean()
    x = fns.solve(SINGULAR[name], b, x0=np.ones(500), rtol=1e-10).x
    np.testing.assert_allclose(x, np.linalg.lstsq(SINGULAR[name].toarray(), b)[0], atol=1e-7)


def resonance():
    mode = np.outer(np.sin(3 * np.pi * np.arange(1, 21) / 21), np.sin(2 * np.pi * np.arange(1, 26) / 26)).ravel()
    return CONSTANT - (4 - 2 * np.cos(3 * np.pi / 21) - 2 * np.cos(2 * np.pi / 26)) * sp.eye_array(500), mode


@pytest.mark.parametrize(
    ("A", "b"),
    [
        *((A, B + 1) for A in SINGULAR.values()),
        (sp.diags_array(np.linspace(1, 2, 500)) @ SINGULAR["neumann"], B + 1),
        resonance(),
        (resonance()[0], resonance()[1] + B),
    ],
)
def test_inconsistent_singular_system_stops_early_and_says_so(A, b):
    with pytest.raises(fns.ConvergenceError, match="looks singular") as caught:
        fns.solve(A, b)
    result = pickle.loads(pickle.dumps(caught.value)).result
    assert not result.converged and result.iterations < 100 and np.isfinite([*result.x, *result.residuals]).all()


@pytest.mark.parametrize("rtol", [1e-6, 1e-9, 1e-13])
def test_high_contrast_is_converged_only_by_the_true_residual(rtol):
    A, b = diffusion(np.pad(np.ones((20, 20)), 20, constant_values=1e-6)), np.ones(3600)
    result = fns.solve(A, b, rtol=rtol, check=False)
    assert result.converged == (residual(A, result.x, b) <= rtol) == (rtol == 1e-6)
    assert result.converged or (result.reason.startswith("precision") and result.iterations < 200)


@pytest.mark.parametrize("dtype", [np.float32, np.complex64])
def test_single_precision(dtype):
    A, b = CONSTANT.astype(dtype), B.astype(dtype)
    x = fns.solve(A, b, rtol=1e-5).x
    assert x.dtype == dtype and residual(A, x, b) <= 1e-5
    with pytest.warns(RuntimeWarning, match=f"{np.dtype(dtype)} cannot hold"):
        x = fns.solve(A, b, rtol=1e-10).x
    assert residual(A, x, b) <= 1e-10


@both
def test_repeatable_and_leaves_the_caller_alone(A, two_threads):
    def state():
        blas = [library["num_threads"] for library in threadpoolctl.threadpool_info()]
        return pickle.dumps(
            (np.random.get_state(), torch.get_rng_state().numpy(), torch.get_num_threads(), blas, A, B, x0)
        )

    x0 = noise(500, seed=1)
    fns.solve(A, B)
    fns.models.files.shipped_model.cache_clear()
    before = state()
    first, second = fns.solve(A, B, x0=x0), fns.solve(A, B, x0=x0)
    assert np.array_equal(first.x, second.x) and state() == before


def test_one_solver_serves_several_threads():
    solver = fns.Solver(VARIABLE)
    with ThreadPoolExecutor(3) as pool:
        assert all(np.array_equal(result.x, solver.solve(B).x) for result in pool.map(solver.solve, [B] * 6))


def changed(row, value):
    A = CONSTANT.copy()
    A.data[A.indptr[row] : A.indptr[row + 1]] = value
    return A


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"A": changed(7, np.nan)}, "NaN or inf in row 7"),
        ({"A": changed(7, np.inf)}, "NaN or inf in row 7"),
        ({"A": changed(9, 0)}, "row 9 of A is empty"),
        ({"A": CONSTANT[:, :400]}, "square"),
        ({"A": spla.aslinearoperator(CONSTANT)}, "needs the entries"),
        (
            {"A": sp.random_array((500, 500), density=0.004, rng=0) + sp.eye_array(500), "model": "analytic"},
            'structured grid.*model="auto"',
        ),
        ({"rtol": 0}, "rtol"),
        ({"atol": -1}, "atol"),
        ({"callback": 3}, "callback"),
        ({"fallback": "no"}, "fallback"),
        ({"b": B[:-1]}, "b has shape"),
        ({"b": np.where(np.arange(500) == 3, np.nan, B)}, "b has a NaN or inf at index 3"),
        ({"b": ["1"] * 500}, "numbers"),
        ({"x0": B[:3]}, "x0 has shape"),
        ({"grid": (20, 20)}, "has 400 points"),
        ({"grid": (25, 20)}, "does not fit"),
        ({"grid": (50, 10)}, "does not fit"),
        ({"grid": "big"}, "whole numbers"),
        ({"rtol": -1}, "rtol"),
        ({"maxiter": 1.5}, "maxiter"),
        ({"accelerate": "fast"}, "accelerate"),
        ({"model": "best"}, "no file best"),
        ({"A": sp.tril(CONSTANT), "accelerate": "cg"}, "symmetric"),
    ],
)
def test_bad_input_is_named(arguments, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        fns.solve(**{"A": CONSTANT, "b": B, **arguments})


@pytest.mark.parametrize("maxiter", [0, 2])
def test_maxiter(maxiter):
    result = fns.solve(VARIABLE, B, maxiter=maxiter, check=False)
    assert not result.converged and result.iterations == maxiter and result.reason.startswith("maxiter")
    assert result.residuals[-1] == pytest.approx(residual(VARIABLE, result.x, B))
