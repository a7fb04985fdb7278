"""Convergence means an accurate x, whatever the scale of the rows."""

import numpy as np
import pytest
import scipy.sparse as sp
import scipy.sparse.linalg as spla
from hypothesis import given
from hypothesis import strategies as st
from systems import blobs, diffusion, direct, error, laplacian, network, noise, residual

import fns
from fns.solver.running.diagnosis import advice

GRIDS = [(700,), (40, 45), (12, 13, 14)]


def ends(grid):
    held = np.zeros(grid)
    held[[0, -1]] = 1
    return held.ravel(), (np.indices(grid)[0] == 0).ravel() * 1.0


def windy(grid, seed):
    drift = sp.diags_array([1.0, -1.0], offsets=[0, -int(np.prod(grid[1:]))], shape=(np.prod(grid),) * 2)
    return sp.diags_array(1 + 0.5 * np.tanh(blobs(grid, seed=seed + 1)).ravel()) @ drift


CONSTANT, VARIABLE, SOURCE = laplacian((20, 25)), diffusion(np.exp(noise(20, 25))), noise(500)
both = pytest.mark.parametrize("A", [CONSTANT, VARIABLE], ids=["constant", "variable"])


@given(
    st.sampled_from(GRIDS),
    st.sampled_from(["constant", "variable", "wind", "complex", "shuffled"]),
    st.sampled_from(["each", "few", "halves"]),
    st.booleans(),
    st.integers(0, 999),
)
def test_scaling_the_rows_changes_x_or_is_reported(grid, kind, pattern, fallback, seed):
    rng, n = np.random.default_rng(seed), np.prod(grid)
    A = laplacian(grid) if kind == "constant" else diffusion(np.exp(blobs(grid, seed=seed)))
    A = A + {"wind": windy(grid, seed), "complex": 0.1j * sp.eye_array(n)}.get(kind, 0 * A)
    if kind == "shuffled":
        A = sp.csr_array(A)[order := rng.permutation(n)][:, order]
    exponents = rng.uniform(-15, 15, n)
    exponents = {
        "each": exponents,
        "few": exponents * (rng.uniform(size=n) < 0.02),
        "halves": exponents[np.arange(n) * 2 // n],
    }
    scale, b = 10 ** exponents[pattern] * rng.choice([-1, 1], n) ** (seed % 2), 1 + rng.standard_normal(n)
    result = fns.solve(sp.diags_array(scale) @ A, scale * b, check=False, fallback=fallback)
    assert result.converged, result.reason
    assert error(result.x, direct(A, b)) < 1e-4


@pytest.mark.parametrize("grid", GRIDS)
@pytest.mark.parametrize("penalty", [1e3, 1e6, 1e13, 1e30])
@pytest.mark.parametrize("unit", [1, 1 + 0.3j])
def test_penalties(grid, penalty, unit):
    held, value = ends(grid)
    A = unit * network(np.exp(blobs(grid))) + sp.diags_array(penalty * held)
    assert error(fns.solve(A, penalty * value, fallback=False).x, direct(A, penalty * value)) < 1e-4


@pytest.mark.parametrize("grid", GRIDS)
@pytest.mark.parametrize("size", [1e-14, 1e11])
def test_identity_rows_beside_physical_units(grid, size):
    held, value = ends(grid)
    A = sp.diags_array(1 - held) @ network(size * np.exp(blobs(grid))) + sp.diags_array(held)
    b = 1e5 * (held + value)
    result = fns.solve(A, b, check=False, fallback=False)
    # With rows of 1e11 and a b of 1e5, rounding alone leaves a plain residual above the tolerance.
    assert result.converged if size < 1 else result.reason.startswith("precision")
    assert error(result.x, direct(A, b)) < 1e-4


@pytest.mark.parametrize("grid", [(120, 130), (24, 25, 26)])
def test_thin_cracks(grid):
    k, (held, value) = np.where(abs(blobs(grid, 5)) < 0.1, 1, 1e-6), ends(grid)
    A, b = network(k) + sp.diags_array(2 * k.ravel() * held), 2 * k.ravel() * value
    assert error(fns.solve(A, b, fallback=False).x, direct(A, b)) < 1e-3


def test_where_rounding_forbids_the_even_test_the_reason_says_so():
    # x is 1e11 on the light rows, so with equal weights their rounding is far above rtol.
    nearly_singular = network(np.exp(blobs((30, 30)))) + 1e-11 * sp.eye_array(900)
    A, b = sp.block_diag([laplacian((30, 30)), 1e-12 * nearly_singular]), np.r_[np.ones(900), np.full(900, 1e-12)]
    result = fns.solve(A, b, check=False)
    assert error(result.x[900:], 1e11) < 1e-3
    assert result.converged and "rounding allows no less" in result.reason


def test_a_first_guess_is_improved_unless_it_is_exact():
    A = sp.csc_array(sp.eye_array(1600) + 0.01 * network(np.exp(blobs((40, 40)))))
    solver, factors = fns.Solver(A), spla.splu(A)
    u = v = start = 300 + np.cos(np.pi * (np.arange(1600) // 40 + 0.5) / 40)
    for _ in range(50):
        result, v = solver.solve(u, x0=u), factors.solve(v)
        u = result.x
        assert result.iterations == 1
    assert abs(u - v).max() < 0.01 * abs(v - start).max()
    assert solver.solve(start, x0=factors.solve(start)).iterations == 0


@pytest.mark.parametrize("options", [{}, {"fallback": False}, {"model": "analytic"}, {"accelerate": "none"}])
def test_advice_is_never_what_is_already_in_use(options):
    accelerate = options.get("accelerate", "auto")
    solver = fns.Solver(laplacian((20, 20)), **{key: value for key, value in options.items() if key != "accelerate"})
    text = advice(solver._system.plan, accelerate)
    assert ('model="auto"' in text) == ("model" in options)
    assert ('accelerate="auto"' in text) == ("accelerate" in options)
    assert ("fallback=True" in text) == ("fallback" in options)


@both
@pytest.mark.parametrize(("a", "b"), [(1e20, 1e20), (1e-20, 1e-20), (1e20, 1e-20), (-1e-20, 1e20), (1e200, 1e200)])
def test_scale_changes_nothing(A, a, b):
    plain, scaled = fns.solve(A, SOURCE), fns.solve(a * A, b * SOURCE)
    assert scaled.iterations == plain.iterations
    assert residual(A, scaled.x * (a / b), SOURCE) <= 1e-6


@pytest.mark.parametrize("rtol", [1e-6, 1e-9, 1e-13])
def test_high_contrast_is_converged_only_by_the_true_residual(rtol):
    A, b = diffusion(np.pad(np.ones((20, 20)), 20, constant_values=1e-6)), np.ones(3600)
    result = fns.solve(A, b, rtol=rtol, check=False)
    assert result.converged == (residual(A, result.x, b) <= rtol) == (rtol == 1e-6)
    assert result.converged or (result.reason.startswith("precision") and result.iterations < 200)
