"""What users of SciPy and PyTorch expect of a solver's arguments and results."""

import pickle

import numpy as np
import pytest
import scipy.sparse as sp
import scipy.sparse.linalg as spla
from systems import blobs, diffusion, direct, error, laplacian, noise, residual, smooth_speed, waves

import fns

N = 36 * 40
HEAT = diffusion(np.exp(blobs((36, 40))))
WIND = sp.csr_array(
    HEAT
    + sp.diags_array(np.exp(blobs((36, 40), seed=1)).ravel())
    @ sp.diags_array([0.5, -0.5], offsets=[0, -40], shape=(N, N))
)
ORDER, FIXED, B = np.random.default_rng(0).permutation(N), 1.0 * (noise(N) > 1.5), noise(N, seed=3)
MATRICES = {
    "heat": HEAT,
    "wind": WIND,
    "scaled rows": sp.diags_array(np.exp(3 * noise(N))) @ HEAT,
    "identity rows": sp.diags_array(1 - FIXED) @ WIND + sp.diags_array(FIXED),
    "no grid": WIND[ORDER][:, ORDER],
    "separable": sp.kronsum(
        sp.diags_array([-1.1, 2.2, -0.9], offsets=[-1, 0, 1], shape=(40, 40)), diffusion(np.exp(noise(36)))
    ),
    "banded": sp.diags_array([-1.5, 4, -1, 0.2j], offsets=[-1, 0, 1, 2], shape=(N, N)),
    "waves": sp.diags_array(np.exp(1j * noise(N))) @ waves(smooth_speed((36, 40))),
    "bordered": sp.block_array([[WIND[1:, 1:], np.ones((N - 1, 1))], [noise(1, N - 1) + 2, None]]),
}
# Rounding in A x is 4e-9 with the scaled rows.
TIGHT = dict.fromkeys(MATRICES, 1e-9) | {"scaled rows": 1e-8}
each = pytest.mark.parametrize("name", MATRICES)
CONSTANT, VARIABLE, SOURCE = laplacian((20, 25)), diffusion(np.exp(noise(20, 25))), noise(500)
both = pytest.mark.parametrize("A", [CONSTANT, VARIABLE], ids=["constant", "variable"])


def changed(row, value):
    A = CONSTANT.copy()
    A.data[A.indptr[row] : A.indptr[row + 1]] = value
    return A


@each
def test_transpose(name):
    A = MATRICES[name]
    solver = fns.Solver(A, fallback=False)
    assert error(solver.solve(B, transpose=True, rtol=TIGHT[name]).x, direct(A.T, B)) < 1e-6
    assert error(solver.solve(1j * B, rtol=TIGHT[name]).x, 1j * direct(A, B)) < 1e-6


@pytest.mark.parametrize(
    ("name", "model"), [*((name, "auto") for name in MATRICES), ("wind", "convection"), ("identity rows", "analytic")]
)
def test_rmatvec_is_the_adjoint_of_the_preconditioner(name, model):
    M = fns.Solver(MATRICES[name], model=model).aspreconditioner()
    u, v = B + 1j * noise(N), noise(N, seed=5) - 1j * B
    assert np.vdot(v, M @ u) == pytest.approx(np.vdot(M.rmatvec(v), u), rel=1e-8)
    assert spla.bicg(MATRICES[name], B.astype(M.dtype), M=M, maxiter=100)[1] == 0


@each
def test_spsolve_is_as_accurate_as_scipys(name):
    A = sp.csr_array(MATRICES[name])
    x = fns.spsolve(A, B)
    assert (np.abs(B - A @ x) / (abs(A) @ np.abs(x)).max()).max() < 2e-15
    assert error(x, direct(A, B)) < 1e-10


@pytest.mark.parametrize(
    "b", [B, B[:, None], noise(N, 2), sp.csc_array(noise(N, 2)), sp.csc_array(B[:, None]), B.tolist()]
)
@pytest.mark.parametrize("dtype", [np.float64, np.float32, np.complex128])
def test_spsolve_has_scipys_shapes_and_types(b, dtype):
    A = sp.csc_array(HEAT).astype(dtype)
    b = b if isinstance(b, list) else b.astype(dtype)
    ours, theirs = fns.spsolve(A, b, permc_spec="COLAMD", use_umfpack=False), spla.spsolve(A, b)
    assert (type(ours), ours.shape, ours.dtype) == (type(theirs), theirs.shape, theirs.dtype)
    assert abs(ours - theirs).max() < 1e-3 * abs(theirs).max()


@each
def test_callback_sees_every_residual_and_atol_ends_early(name):
    seen, solver = [], fns.Solver(MATRICES[name])
    tight = solver.solve(B, rtol=TIGHT[name], maxiter=1e3, callback=seen.append)
    assert seen == tight.residuals[1:]
    loose = solver.solve(B, rtol=0, atol=0.1)
    assert np.linalg.norm(B - MATRICES[name] @ loose.x) <= 0.1 and loose.iterations <= max(tight.iterations - 3, 1)


def test_a_shipped_model_by_name():
    result = fns.solve(HEAT, B, model="diffusion_2d")
    assert result.method.startswith("learned (diffusion_2d)") and residual(HEAT, result.x, B) <= 1e-6


@each
def test_pickles_after_use(name):
    solver = fns.Solver(MATRICES[name])
    x = solver.solve(B).x
    assert np.array_equal(pickle.loads(pickle.dumps(solver)).solve(B).x, x)
    M = solver.aspreconditioner()
    assert np.array_equal(pickle.loads(pickle.dumps(M)).rmatvec(B), M.rmatvec(B))


def test_a_solver_keeps_its_own_copy_of_a_scipy_matrix():
    A = MATRICES["no grid"].copy()
    solver = fns.Solver(A)
    A.data *= 2
    assert residual(A / 2, solver.solve(B).x, B) <= 1e-6


@pytest.mark.parametrize("solve", [fns.solve, fns.spsolve])
def test_masked_entries_are_refused(solve):
    with pytest.raises(ValueError, match="b has masked"):
        solve(HEAT, np.ma.masked_greater(B, 2))
    with pytest.raises(ValueError, match="A has masked"):
        solve(np.ma.masked_equal(np.eye(2), 0), [1, 1])
    solve(HEAT, np.ma.masked_greater(B, 99))


def test_spsolve_takes_empty_systems_and_nested_tuples():
    assert fns.spsolve(sp.eye_array(0), np.zeros(0)).shape == (0,)
    assert fns.spsolve(HEAT, np.zeros((N, 0))).shape == (N, 0)
    assert fns.spsolve(((2, 0), (0, 4)), (1, 1)).tolist() == [0.5, 0.25]


@both
def test_nothing_to_do(A):
    zero = fns.solve(A, 0 * SOURCE, x0=SOURCE)
    assert zero.converged and zero.iterations == 0 and not zero.x.any() and zero.residuals == [0]
    x = spla.spsolve(A, SOURCE)
    solved = fns.solve(A, SOURCE, x0=x)
    assert solved.iterations == 0 and np.array_equal(solved.x, x) and not np.shares_memory(solved.x, x)


@pytest.mark.parametrize("dtype", [np.float32, np.complex64])
def test_single_precision(dtype):
    A, b = CONSTANT.astype(dtype), SOURCE.astype(dtype)
    x = fns.solve(A, b, rtol=1e-5).x
    assert x.dtype == dtype and residual(A, x, b) <= 1e-5
    with pytest.warns(RuntimeWarning, match=f"{np.dtype(dtype)} cannot hold"):
        x = fns.solve(A, b, rtol=1e-10).x
    assert residual(A, x, b) <= 1e-10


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
        ({"b": SOURCE[:-1]}, "b has shape"),
        ({"b": np.where(np.arange(500) == 3, np.nan, SOURCE)}, "b has a NaN or inf at index 3"),
        ({"b": ["1"] * 500}, "numbers"),
        ({"x0": SOURCE[:3]}, "x0 has shape"),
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
        fns.solve(**{"A": CONSTANT, "b": SOURCE, **arguments})


@pytest.mark.parametrize("maxiter", [0, 2])
def test_maxiter(maxiter):
    result = fns.solve(VARIABLE, SOURCE, maxiter=maxiter, check=False)
    assert not result.converged and result.iterations == maxiter and result.reason.startswith("maxiter")
    assert result.residuals[-1] == pytest.approx(residual(VARIABLE, result.x, SOURCE))
