"""Convergence means an accurate x, whatever the scale of the rows and whatever A maps to zero."""

import numpy as np
import pytest
import scipy.ndimage
import scipy.sparse as sp
import scipy.sparse.linalg as spla
from hypothesis import given
from hypothesis import strategies as st
from systems import blobs, diffusion, direct, error, kron_sum, laplacian, network, noise, second_difference

import fns
from fns.equations import staggered
from fns.solver.running.diagnosis import advice

GRIDS = [(700,), (40, 45), (12, 13, 14)]


def ends(grid):
    held = np.zeros(grid)
    held[[0, -1]] = 1
    return held.ravel(), (np.indices(grid)[0] == 0).ravel() * 1.0


def windy(grid, seed):
    drift = sp.diags_array([1.0, -1.0], offsets=[0, -int(np.prod(grid[1:]))], shape=(np.prod(grid),) * 2)
    return sp.diags_array(1 + 0.5 * np.tanh(blobs(grid, seed=seed + 1)).ravel()) @ drift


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


def pockets(removed):
    """Several closed regions; the solid is removed or kept as identity rows."""
    fluid = blobs((60, 64)) > 0.2
    labels = scipy.ndimage.label(fluid)[0].ravel()
    labels[np.bincount(labels)[labels] == 1] = 0
    A = network(np.exp(blobs((60, 64), seed=1)) * fluid) + sp.diags_array(1.0 * (labels == 0))
    keep = labels > 0 if removed else np.ones(labels.size, bool)
    return sp.csr_array(A)[keep][:, keep], labels[keep]


FLOATING = {
    "identity rows": lambda: pockets(False),
    "removed cells": lambda: pockets(True),
    "periodic": lambda: (network(np.where(blobs((48, 50)) > 1, 1e3, 1.0), periodic=(1,)), np.ones(2400, int)),
    "odd ring": lambda: (network(np.exp(blobs((15, 13, 11))), periodic=(0, 1, 2)), np.ones(2145, int)),
    "1D": lambda: (network(np.exp(blobs((600,)))), np.ones(600, int)),
    "separate lines": lambda: (
        sp.csr_array(sp.kron(sp.eye_array(20), second_difference(50, "neumann"))),
        np.arange(1000) // 50 + 1,
    ),
}


@pytest.mark.parametrize("scaled", [False, True])
@pytest.mark.parametrize("name", FLOATING)
def test_floating_regions(name, scaled):
    A, labels = FLOATING[name]()
    A = sp.diags_array(np.exp(scaled * noise(len(labels), seed=2))) @ A
    x = noise(len(labels))
    x -= (np.bincount(labels, x) / np.bincount(labels).clip(1))[labels] * (labels > 0)
    solver = fns.Solver(A, fallback=False)
    assert error(solver.solve(A @ x, rtol=1e-11).x, x) < 1e-5
    transposed = solver.solve(A.T @ x, transpose=True, rtol=1e-9).x
    assert error(A.T @ transposed, A.T @ x) < 1e-7

    unbalanced = A @ x + (labels == labels.max())
    result = solver.solve(unbalanced, check=False)
    assert result.reason.startswith("singular") and result.iterations == 0
    assert np.abs(solver.aspreconditioner() @ np.ones(len(x))).max() < 1e3 * len(x) ** 2


@pytest.mark.parametrize("shift", [1e-6, 1e-9])
@pytest.mark.parametrize("spread", [0, 1])
def test_a_small_shift_is_kept(shift, spread):
    A = network(np.exp(spread * blobs((40, 40)))) + shift * sp.eye_array(1600)
    x = fns.solve(A, 1 + noise(1600), rtol=1e-4, fallback=False).x
    assert x.mean() == pytest.approx((1 + noise(1600)).mean() / shift, rel=1e-3)


def test_closed_flow_is_singular_only_if_b_is_out_of_reach():
    upwind = sp.diags_array([-np.ones(39), np.r_[0, np.ones(39)]], offsets=[-1, 0])
    wind = sp.diags_array(np.sin(np.arange(1600) % 40 / 5) ** 2) @ sp.kron(0.3 * upwind, sp.eye_array(40))
    A = sp.csr_array(kron_sum([second_difference(40, "neumann")] * 2) + wind)
    x = noise(1600)
    assert error(fns.solve(A, A @ x, rtol=1e-10, fallback=False).x, x - x.mean()) < 1e-5
    result = fns.solve(A, A @ x + 1, check=False)
    assert result.reason.startswith("singular") and result.iterations < 100


def test_preconditioner_of_a_singular_matrix_finds_its_lowest_modes():
    A = network(np.exp(blobs((40, 40))))
    found = spla.lobpcg(A, noise(1600, 3), M=fns.Solver(A).aspreconditioner(), largest=False, tol=1e-7, maxiter=60)[0]
    np.testing.assert_allclose(np.sort(found), np.linalg.eigvalsh(A.toarray())[:3], atol=1e-7)


@pytest.mark.parametrize("options", [{}, {"fallback": False}, {"model": "analytic"}, {"accelerate": "none"}])
def test_advice_is_never_what_is_already_in_use(options):
    accelerate = options.get("accelerate", "auto")
    solver = fns.Solver(laplacian((20, 20)), **{key: value for key, value in options.items() if key != "accelerate"})
    text = advice(solver._system.plan, accelerate)
    assert ('model="auto"' in text) == ("model" in options)
    assert ('accelerate="auto"' in text) == ("accelerate" in options)
    assert ("fallback=True" in text) == ("fallback" in options)


@pytest.mark.parametrize("inflow", [1, 1e-3])
@pytest.mark.parametrize("grid", [(20, 20), (50, 50), (10, 10, 10)])
def test_net_inflow_into_a_closed_box_is_called_singular(grid, inflow):
    A = staggered.stokes(np.ones(grid))
    b = A @ noise(A.shape[0])
    b[-1] += inflow * np.linalg.norm(b)
    assert fns.solve(A, b, check=False).reason.startswith("singular")
