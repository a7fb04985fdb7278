"""What users of SciPy and PyTorch expect of a solver."""

import multiprocessing
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse as sp
import scipy.sparse.linalg as spla
import torch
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


def test_spsolve_raises_on_a_singular_matrix():
    with pytest.raises(fns.ConvergenceError, match="singular"):
        fns.spsolve(laplacian((20, 20), "neumann"), np.ones(400))
    with pytest.raises(fns.ConvergenceError, match="singular"):
        fns.spsolve(sp.csr_array([[1.0, 2.0], [2.0, 4.0]]), [1.0, 1.0])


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
