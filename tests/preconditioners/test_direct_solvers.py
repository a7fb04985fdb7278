"""The hand-over gives the same answers by PARDISO and by SuperLU."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from systems import blobs, direct, error, laplacian, network, noise, smooth_speed, upwind, waves

import fns
from fns.equations.staggered import stokes
from fns.preconditioners.direct import pardiso
from fns.preconditioners.direct.column_counts import column_counts

MATRICES = {
    "definite": lambda: laplacian((110, 100)),
    "indefinite": lambda: laplacian((60, 64)) - 1.3 * sp.eye_array(3840),
    "complex symmetric": lambda: waves(smooth_speed((60, 64)), matched=True),
    "symmetric but for its rows": lambda: (
        sp.diags_array(np.exp(noise(3840) * (1 + 1j))) @ waves(smooth_speed((60, 64)))
    ),
    "Hermitian": lambda: laplacian((60, 64)) + 0.3j * (sp.eye_array(3840, k=1) - sp.eye_array(3840, k=-1)),
    "general": lambda: upwind((60, 64), 0.01) * (1 + 2j),
    "saddle point": lambda: stokes(np.exp(blobs((60, 60))))[:-1, :-1],
    "out of order": lambda: sp.csr_array(upwind((60, 64), 0.1))[np.random.default_rng(0).permutation(3840)],
}


@pytest.fixture(params=["PARDISO", "SuperLU"])
def engine(request, monkeypatch):
    if request.param == "SuperLU":
        monkeypatch.setattr(pardiso, "is_installed", lambda: False)
    elif not pardiso.is_installed():
        pytest.skip("the pardiso extra is only for x86-64")
    return request.param


@pytest.mark.parametrize("kind", MATRICES)
def test_forward_and_transposed(kind, engine):
    A = sp.csr_array(MATRICES[kind]())
    b, solver = noise(A.shape[0]), fns.Solver(A, method="sparse_lu")
    for transpose in (False, True):
        result = solver.solve(b, transpose=transpose)
        assert result.method.startswith(f"handed over to {engine}") and "SuperLU" in result.method
        assert error(result.x, direct(A.T if transpose else A, b)) < 1e-8


def test_a_contradiction_is_found_and_a_consistent_system_solved(engine):
    signs = sp.diags_array(np.sign(noise(3840)))  # they hide the floating region
    A = signs @ network(np.ones((60, 64))) @ signs
    assert error(A @ fns.solve(A, A @ noise(3840, seed=1), method="sparse_lu").x, A @ noise(3840, seed=1)) < 1e-6
    with pytest.raises(fns.ConvergenceError, match="singular"):
        fns.spsolve(A, signs @ np.ones(3840))


def test_superlu_stands_in_when_mkl_cannot_be_loaded(monkeypatch):
    monkeypatch.setattr(pardiso, "library", lambda: None)
    assert fns.solve(laplacian((60, 64)), noise(3840), method="sparse_lu").method.startswith("handed over to SuperLU")


def test_an_unsymmetric_floating_region(engine):
    A = upwind((60, 64), 0.1)
    A = A - sp.diags_array(A.sum(1))
    b = A @ noise(3840)
    assert error(A @ fns.solve(A, b, method="sparse_lu").x, b) < 1e-8


@given(st.integers(1, 60), st.floats(0, 0.2), st.integers(0, 999))
def test_column_counts_are_those_of_a_dense_cholesky_factor(size, density, seed):
    rng = np.random.default_rng(seed)
    couplings = sp.random_array((size, size), density=density, rng=rng)
    A, order = sp.csr_array(size * sp.eye_array(size) - (couplings + couplings.T) / 4), rng.permutation(size)
    factor = np.linalg.cholesky(A.toarray()[order][:, order])
    assert np.array_equal(column_counts(A.indptr, A.indices, order, np.argsort(order)), (factor != 0).sum(0))
