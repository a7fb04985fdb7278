"""The contract that every method keeps, and methods of a user's own."""

import pickle
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse as sp
import scipy.sparse.linalg as spla
import torch
from systems import SUITED, blobs, diffusion, direct, error, hints_for, laplacian, noise, residual, saddle_point, upwind

import fns
from fns import registry
from fns.runtime import threads

BUILT_IN = fns.methods()
every_method = pytest.mark.parametrize("name", BUILT_IN)


@every_method
def test_contract(name):
    A = SUITED[name]()
    n, solver = A.shape[0], fns.Solver(A, method=name, **hints_for(name))
    x, u, v = noise(n), noise(n, seed=1), noise(n, seed=2)
    result = solver.solve(A @ x, rtol=1e-10)
    assert solver.explain().rows[0].method == name and result.method.startswith((name, "learned (", "handed over"))
    assert error(result.x, x) < 1e-5 and result.handed_over == (name == "sparse_lu") == ("SuperLU" in result.method)
    assert error(solver.solve(A.T @ x, transpose=True, rtol=1e-10).x, x) < 1e-5

    M = solver.aspreconditioner()
    assert error(M @ (u - 2 * v), M @ u - 2 * (M @ v)) < 1e-8
    assert np.vdot(v, M @ u) == pytest.approx(np.vdot(M.rmatvec(v), u), rel=1e-7)
    assert np.array_equal(pickle.loads(pickle.dumps(solver)).solve(A @ x, rtol=1e-10).x, result.x)


@every_method
def test_contract_under_any_use_of_threads(name, use_threads, monkeypatch):
    # Small systems then split their kernels, and run their columns side by side.
    for limit, points in (("WORK_PER_THREAD", 1500), ("LEAST_PARALLEL_WORK", 3000), ("_WORTH_A_THREAD", 100)):
        monkeypatch.setattr(threads, limit, points)
    A = SUITED[name]()
    b = torch.from_numpy(A @ noise(A.shape[0], 5))

    def call(count, solver):
        use_threads(count)
        with torch.inference_mode():
            return solver.solve(b, rtol=1e-8)

    alone = call(1, fns.Solver(A, method=name, **hints_for(name)))
    assert residual(A, alone.x, b) <= 1e-8
    for count in (3, 16):
        use_threads(count)
        with torch.inference_mode():
            solver = fns.Solver(A, method=name, **hints_for(name))
        with ThreadPoolExecutor(2) as callers:
            first, second = callers.map(call, [count] * 2, [solver] * 2)
        assert residual(A, first.x, b) <= 1e-8 and first.iterations <= 1.3 * alone.iterations + 1
        assert torch.equal(first.x, second.x)
    assert sum(thread.name == "fns-helper" for thread in threading.enumerate()) < 64


@pytest.mark.parametrize("name", ["fast_transform", "aggregation_amg", "factored_band", "sparse_lu"])
def test_explain_gives_each_method_an_estimate_or_the_reason_that_it_raises(name):
    A = SUITED[name]()
    explanation = fns.Solver(A).explain()
    assert sorted(row.method for row in explanation.rows) == fns.methods()
    assert all(row.method in str(explanation) for row in explanation.rows)
    seconds = [row.seconds for row in explanation.rows if row.reason is None]
    assert seconds[1:] == sorted(seconds[1:]) and seconds
    for row in explanation.rows:
        if row.reason and "keeps it for other systems" not in row.reason:
            with pytest.raises(ValueError) as refusal:
                fns.Solver(A, method=row.method)
            assert row.reason in str(refusal.value)


@pytest.mark.parametrize("options", [{"method": "magic"}, {"method": "banded", "model": "unlearned"}])
def test_bad_choices_are_refused(options):
    with pytest.raises(ValueError, match="method"):
        fns.solve(np.eye(2), [1, 1], **options)


@pytest.fixture
def register(monkeypatch):
    monkeypatch.setattr(registry, "_registered", dict(registry._registered))
    return fns.register


class BlockTriangle(fns.Preconditioner):
    name = "block_triangle"

    def estimate(self, system):
        return 1e-7 * system.unknowns if (system.matrix.diagonal() == 0).any() else "the diagonal has no zero"

    def setup(self, system):
        A, n = system.matrix, np.count_nonzero(system.matrix.diagonal())
        K, coupling = system.preconditioner_for(A[:n, :n]), A[:n, n:]
        schur = np.linalg.inv(-coupling.T @ (K @ coupling.toarray()))

        def apply(r):
            p = schur @ r[n:]
            return np.r_[K @ (r[:n] - coupling @ p), p]

        return apply


def test_auto_picks_a_users_method_where_it_is_cheapest(register):
    A, b = saddle_point(), noise(930)
    assert fns.solve(A, b).iterations > 3
    register(BlockTriangle)
    result = fns.solve(A, b)
    assert "block_triangle" in fns.methods() and result.method.startswith("block_triangle") and result.iterations <= 3
    assert not result.handed_over and error(result.x, direct(A, b)) < 1e-6
    assert "block_triangle" not in fns.solve(A, b, model="unlearned").method
    assert "the diagonal has no zero" in str(fns.Solver(laplacian((9, 9))).explain())
    with pytest.raises(ValueError, match="no adjoint"):
        fns.Solver(A).aspreconditioner().rmatvec(b)


def test_a_users_method_that_fails_is_left(register):
    @register
    class Useless(fns.Preconditioner):
        name = "useless"
        estimate, setup = (lambda self, system: 0.0), (lambda self, system: np.zeros_like)

    A = diffusion(np.exp(blobs((40, 40))))
    result = fns.solve(A, noise(1600))
    assert result.method.startswith("useless") and "; then cell_centred" in result.method


def test_a_trained_model_competes_and_serves_as_a_block(register):
    @register
    class Trained(fns.Preconditioner):
        name, model = "trained", "diffusion_2d"

        def estimate(self, system):
            return 1e-9 * system.unknowns if system.definite else "it was trained on diffusion"

    A, ones = diffusion(np.exp(blobs((30, 40)))), np.ones((1200, 1))
    assert fns.solve(A, noise(1200)).residuals == fns.solve(A, noise(1200), model="diffusion_2d").residuals
    assert "around 1 windowed term" in fns.solve(sp.block_array([[A, ones], [ones.T, None]]), noise(1201)).method


def test_a_linear_operator_gives_the_adjoint_and_nonlinear_ones_are_refused():
    class Incomplete(fns.Preconditioner):
        def estimate(self, system):
            return 1.0

        def setup(self, system):
            factors = spla.spilu(system.matrix.tocsc())
            return spla.LinearOperator(system.matrix.shape, factors.solve, lambda r: factors.solve(r, "T"))

    class Clipped(Incomplete):
        def setup(self, system):
            return np.tanh

    A, u, v = upwind((20, 20), 0.1), noise(400), noise(400, seed=1)
    M = fns.Solver(A, method=Incomplete()).aspreconditioner()
    assert v @ (M @ u) == pytest.approx(M.rmatvec(v) @ u)
    with pytest.raises(ValueError, match="not linear"):
        fns.Solver(A, method=Clipped()).aspreconditioner()
