"""The hand-over gives the same answers by PARDISO and by SuperLU."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from systems import blobs, direct, error, laplacian, network, noise, smooth_speed, upwind, waves

import fns
from fns.equations.staggered import stokes
from fns.gallery.problems import entry
from fns.preconditioners.direct import analysis, cholmod, pardiso
from fns.preconditioners.direct.analysis import Request, SuperLUAnalysis
from fns.preconditioners.direct.column_counts import column_counts
from fns.solver.krylov import monitor
from fns.structure.facts import Facts
from fns.structure.layout import read_operator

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
        monkeypatch.setattr(cholmod, "is_installed", lambda: False)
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


@pytest.mark.parametrize(
    ("A", "library"),
    [
        (laplacian((110, 100)), "CHOLMOD"),
        (MATRICES["Hermitian"]() + sp.eye_array(3840), "CHOLMOD"),
        (laplacian((60, 64)) - sp.diags_array(3.9 * (np.arange(3840) == 900)), "SuperLU"),
    ],
    ids=["definite", "Hermitian", "indefinite at one point"],
)
def test_without_pardiso_cholmod_takes_definite_systems(A, library, monkeypatch):
    monkeypatch.setattr(pardiso, "is_installed", lambda: False)
    b, solver = noise(A.shape[0], 40), fns.Solver(A, method="sparse_lu")
    for sides, transpose in ((b, False), (b[:, 0], True)):
        result = solver.solve(sides, transpose=transpose)
        assert result.method.startswith(f"handed over to {library}") and "SuperLU" in result.method
        assert result.handed_over and error(result.x, direct(A.T if transpose else A, sides)) < 1e-8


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


@pytest.mark.parametrize("kind", MATRICES)
def test_single_precision_factors_meet_the_same_tests(kind, engine):
    A = sp.csr_array(MATRICES[kind]())
    b, solver = noise(A.shape[0]), fns.Solver(A, method={"name": "sparse_lu", "precision": "single"})
    for transpose in (False, True):
        result = solver.solve(b, rtol=1e-10, transpose=transpose)
        assert result.method.endswith("in single precision, FGMRES") and result.handed_over
        assert result.iterations <= 15 and error(result.x, direct(A.T if transpose else A, b)) < 1e-7
    in_double = fns.Solver(A, method={"name": "sparse_lu", "precision": "double"})
    assert error(solver.aspreconditioner() @ b, in_double.aspreconditioner() @ b) < 1e-9


def test_double_factors_take_over_within_a_few_steps_and_stay(engine):
    A = sp.csr_array(laplacian((4000,)) @ laplacian((4000,)))  # its condition number is beyond single precision
    b = A @ np.sin(np.linspace(0, 3, 4000)) + 1e-9
    solver = fns.Solver(A, method={"name": "sparse_lu", "precision": "single"})
    first, second = solver.solve(b, rtol=1e-7), solver.solve(b, rtol=1e-7)
    assert first.method.endswith("sparse LU factors, plain iteration") and first.iterations < 20
    analysed = solver._system.plan.system.whole.analyses
    assert second.iterations == 1 and not any(settings.is_single for settings in analysed)


def _cube_of_standing_waves():
    return sp.csr_array(laplacian((28, 28, 28)) - sp.diags_array(2 + blobs((28, 28, 28), 1).ravel() / 2))


def test_spsolve_tests_every_row_with_single_factors(engine):
    A = _cube_of_standing_waves()
    b = noise(A.shape[0])
    assert "single precision" in fns.solve(A, b).method
    x = fns.spsolve(A, b)
    assert (np.abs(b - A @ x) <= 1e-12 * (abs(A) @ np.abs(x) + np.abs(b))).all()


def test_a_block_after_an_iterative_set_up_gets_factors_that_take_it(two_threads):
    A = entry("porous", 44, 44, 44).build().A
    solver, b = fns.Solver(A), noise(A.shape[0], 200)
    assert not solver.solve(b[:, 0]).handed_over
    result = solver.solve(b)
    assert result.handed_over and result.method.endswith("for a block of columns")
    assert np.linalg.norm(b - A @ result.x) < 1e-6 * np.linalg.norm(b)


def test_single_factors_that_exist_serve_a_block_too():
    A = _cube_of_standing_waves()
    solver = fns.Solver(A)
    assert "single precision" in solver.solve(noise(A.shape[0], 5)).method
    assert all(settings.is_single for settings in solver._system.plan.system.whole.analyses)


def test_the_counted_entries_are_those_that_superlu_stores():
    A = read_operator(laplacian((24, 24, 24)))
    found = SuperLUAnalysis(Request(A.sparse, Facts(A)))
    factors = found.factor()._factors
    assert found.effort.setup.filled == pytest.approx(factors.L.nnz + factors.U.nnz, rel=0.05)


def test_a_dense_constraint_row_adds_no_fill():
    K, ones = laplacian((150, 150), "neumann"), np.ones((22_500, 1))
    A = read_operator(sp.block_array([[K, ones], [ones.T, None]], format="csr"))
    found = SuperLUAnalysis(Request(A.sparse, Facts(A)))
    lu, b = found.factor(), noise(22_501)
    assert found.effort.setup.filled == pytest.approx(lu._factors.L.nnz + lu._factors.U.nnz, rel=0.1)
    assert error(A.matrix @ lu.apply(b), b) < 1e-8


def test_factors_that_just_fit_run_and_others_never_start(engine, monkeypatch, caplog):
    A = _cube_of_standing_waves()
    whole = fns.Solver(A, method="sparse_lu")._system.plan.system.whole
    (needed,) = (found.bytes for found in whole.analyses.values())
    monkeypatch.setattr(analysis, "memory_limit", lambda: 0.55 * needed)
    assert fns.solve(A, noise(A.shape[0])).handed_over
    monkeypatch.setattr(analysis, "memory_limit", lambda: 0.45 * needed)
    result = fns.solve(A, noise(A.shape[0]), maxiter=400, check=False)
    assert "may fail" in caplog.text
    assert not result.handed_over and "would not fit in memory" in result.reason and "GiB" in result.reason
    assert (".[pardiso]" in result.reason) == (engine == "SuperLU")


def test_a_long_solve_reports_its_progress(monkeypatch, caplog):
    monkeypatch.setattr(monitor, "_SECONDS_BETWEEN_REPORTS", 0)
    with caplog.at_level("INFO", "fns.solving"):
        result = fns.solve(upwind((60, 64), 0.1), noise(3840))
    assert len(caplog.messages) == result.iterations > 2 and "the relative residual is" in caplog.messages[0]
