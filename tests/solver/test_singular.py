"""Singular systems: consistent ones are solved, and the others are named."""

import pickle

import numpy as np
import pytest
import scipy.ndimage
import scipy.sparse as sp
import scipy.sparse.linalg as spla
from systems import blobs, diffusion, error, kron_sum, laplacian, network, noise, second_difference

import fns
from fns.equations import staggered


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
CONSTANT, VARIABLE, SOURCE = laplacian((20, 25)), diffusion(np.exp(noise(20, 25))), noise(500)
SINGULAR = {
    "neumann": laplacian((20, 25), "neumann"),
    "periodic": laplacian((20, 25), "periodic"),
    "variable": diffusion(np.exp(noise(20, 25)), dirichlet=False),
}


def resonance():
    mode = np.outer(np.sin(3 * np.pi * np.arange(1, 21) / 21), np.sin(2 * np.pi * np.arange(1, 26) / 26)).ravel()
    return CONSTANT - (4 - 2 * np.cos(3 * np.pi / 21) - 2 * np.cos(2 * np.pi / 26)) * sp.eye_array(500), mode


def test_spsolve_raises_on_a_singular_matrix():
    with pytest.raises(fns.ConvergenceError, match="singular"):
        fns.spsolve(laplacian((20, 20), "neumann"), np.ones(400))
    with pytest.raises(fns.ConvergenceError, match="singular"):
        fns.spsolve(sp.csr_array([[1.0, 2.0], [2.0, 4.0]]), [1.0, 1.0])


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


@pytest.mark.parametrize("inflow", [1, 1e-3])
@pytest.mark.parametrize("grid", [(20, 20), (50, 50), (10, 10, 10)])
def test_net_inflow_into_a_closed_box_is_called_singular(grid, inflow):
    A = staggered.stokes(np.ones(grid))
    b = A @ noise(A.shape[0])
    b[-1] += inflow * np.linalg.norm(b)
    assert fns.solve(A, b, check=False).reason.startswith("singular")


@pytest.mark.parametrize("name", SINGULAR)
def test_consistent_singular_system_gives_the_zero_mean_solution(name):
    b = SOURCE - SOURCE.mean()
    x = fns.solve(SINGULAR[name], b, x0=np.ones(500), rtol=1e-10).x
    np.testing.assert_allclose(x, np.linalg.lstsq(SINGULAR[name].toarray(), b)[0], atol=1e-7)


@pytest.mark.parametrize(
    ("A", "b"),
    [
        *((A, SOURCE + 1) for A in SINGULAR.values()),
        (sp.diags_array(np.linspace(1, 2, 500)) @ SINGULAR["neumann"], SOURCE + 1),
        resonance(),
        (resonance()[0], resonance()[1] + SOURCE),
    ],
)
def test_inconsistent_singular_system_stops_early_and_says_so(A, b):
    with pytest.raises(fns.ConvergenceError, match="looks singular") as caught:
        fns.solve(A, b)
    result = pickle.loads(pickle.dumps(caught.value)).result
    assert not result.converged and result.iterations < 100 and np.isfinite([*result.x, *result.residuals]).all()
