"""`update`, `history`, and blocks of right-hand sides."""

import itertools
import pickle

import numpy as np
import pytest
import scipy.sparse as sp
import torch
from systems import (
    DISC,
    SUITED,
    blobs,
    diffusion,
    direct,
    error,
    hints_for,
    laplacian,
    masked,
    noise,
    residual,
    smooth_speed,
    waves,
)

import fns
from fns.benchmark.sequences import SEQUENCES, sequences_table
from fns.gallery.problems import entry
from fns.preconditioners.multigrid import nodal


def medium(step, shape=(60, 70)):
    return diffusion(np.exp(blobs(shape) + 0.02 * step * blobs(shape, seed=1)))


@pytest.mark.parametrize("name", fns.methods())
def test_every_method_answers_for_the_new_matrix(name):
    A = sp.csr_array(SUITED[name]())
    solver, x = fns.Solver(A, method=name, history=2, **hints_for(name)), noise(A.shape[0])
    solver.solve(A @ x)
    for factor in (1.01, 3.0):
        new = factor * A + sp.diags_array(1e-7 * A.diagonal())
        solver.update(new)
        assert residual(new, solver.solve(A @ x, rtol=1e-8).x, A @ x) <= 1e-8


def test_a_set_up_is_kept_for_small_changes_and_not_for_large_ones():
    solver, b, kept = fns.Solver(medium(0)), noise(4200), []
    solver.solve(b)
    for step in (1, 2, 100):
        solver.update(medium(step))
        result = solver.solve(b, rtol=1e-10)
        assert error(result.x, direct(medium(step), b)) < 1e-7
        kept.append("kept from an earlier A" in result.method)
    assert kept == [True, True, False] and solver.grid == (60, 70)


def test_a_kept_set_up_that_fails_is_replaced_within_the_solve():
    # The diagonal stays, while the couplings turn from one axis to the other.
    def anisotropic(share):
        entries = {(0, 1): -share, (0, -1): -share, (1, 0): share - 1, (-1, 0): share - 1}
        return fns.Stencil({(0, 0): 2, **entries}, (150, 150))

    solver, b = fns.Solver(anisotropic(1e-4), method="classical_amg"), noise(150, 150)
    solver.solve(b)
    solver.update(anisotropic(1 - 1e-4))
    result = solver.solve(b)
    assert "earlier A" in result.method.split("; then ")[0] and "earlier A" not in result.method.split("; then ")[1]
    assert result.iterations < 40 and "earlier A" not in solver.solve(b).method


def test_elasticity_keeps_its_interpolation(monkeypatch):
    A = sp.csr_array(SUITED["nodal_amg"]())
    solver, b = fns.Solver(A, method="nodal_amg"), noise(A.shape[0])
    first = solver.solve(b).iterations
    monkeypatch.setattr(nodal, "interpolation", None)
    solver.update(5 * A)
    result = solver.solve(b)
    assert result.iterations == first and "earlier" not in result.method and residual(5 * A, result.x, b) <= 1e-6


def test_another_pattern_works_and_another_size_is_refused():
    solver, b = fns.Solver(laplacian((20, 30))), noise(600)
    other = laplacian((30, 20)) + sp.random_array((600, 600), density=0.002, rng=0)
    solver.update(other)
    for bad in (laplacian((20, 20)), other * np.nan):
        with pytest.raises(ValueError, match=r"new Solver|NaN"):
            solver.update(bad)
    assert residual(other, solver.solve(b).x, b) <= 1e-6


def test_a_gradient_is_for_the_matrix_of_its_own_solve():
    solver, b = fns.Solver(medium(0), history=3), torch.from_numpy(noise(4200)).requires_grad_()
    x = solver.solve(b, rtol=1e-10).x
    solver.update(2 * medium(0))
    x.sum().backward()
    assert error(b.grad.numpy(), direct(medium(0), np.ones(4200))) < 1e-7
    assert error(solver.solve(b).x.detach().numpy(), x.detach().numpy() / 2) < 1e-4


def test_tensors_that_change_in_place_keep_the_set_up():
    centre = torch.from_numpy(waves(smooth_speed((70, 80))).diagonal().reshape(70, 80))
    solver = fns.Solver(fns.Stencil({(0, 0): centre, (0, 1): -1, (0, -1): -1, (1, 0): -1, (-1, 0): -1}, (70, 80)))
    b = noise(70, 80) + 0j
    before = solver.solve(b)
    centre += 1e-4
    after = solver.solve(b)
    assert "earlier A" in after.method and 1e-5 < error(after.x, before.x) < 0.1


@pytest.mark.parametrize("build", [lambda: medium(0), SUITED["upwind_multigrid"], SUITED["factored_band"]])
def test_history_cuts_the_iterations_of_a_smooth_sequence(build):
    A = build()
    shapes, counts = noise(A.shape[0], 3), {}
    for history in (0, 4):
        solver = fns.Solver(A, history=history, fallback=False)
        for step in range(8):
            b = shapes @ np.cos(step * np.array([0.1, 0.2, 0.3]))
            forward, backward = solver.solve(b), solver.solve(b[::-1], transpose=True)
            assert residual(A, forward.x, b) <= 1e-6 and residual(A.T, backward.x, b[::-1]) <= 1e-6
        counts[history] = np.array([forward.iterations, backward.iterations])
        if not history:
            assert np.array_equal(forward.x, fns.solve(A, b, fallback=False).x)
    assert (2 * counts[4] <= counts[0]).all()
    assert pickle.loads(pickle.dumps(solver))._history.length == 4


@pytest.mark.parametrize("seed", range(4))
def test_history_never_costs_the_answer(seed):
    rng, A = np.random.default_rng(seed), medium(0, (20, 25)) * 10.0 ** (40 * (seed - 2))
    solver = fns.Solver(A, history=int(rng.integers(1, 5)))
    for _ in range(12):
        b = rng.standard_normal((500, rng.integers(1, 4))) * rng.choice([0, 1, 1, 1j, 1e30, 1e-30])
        x = solver.solve(b, rng.standard_normal(b.shape) * np.abs(b).max() / A.max() if rng.random() < 0.3 else None).x
        assert residual(A, x, b) <= 1e-6 if b.any() else not x.any()


@pytest.mark.parametrize("history", [-1, 1.5, "all", 1000])
def test_a_bad_history_is_refused(history):
    with pytest.raises(ValueError, match="history"):
        fns.Solver(np.eye(2), history=history)


@pytest.mark.parametrize("method", ["classical_amg", "aggregation_amg", "sparse_lu"])
def test_a_block_agrees_with_a_direct_solve_in_every_column(method):
    A = -1e40 * masked(diffusion(np.exp(blobs((90, 90)))), DISC)
    b = noise(A.shape[0], 21) * 10.0 ** np.arange(-50, 55, 5)
    b[:, 3] = 0
    result = fns.solve(A, b, method=method, rtol=1e-9)
    assert "block of columns" in result.method and len(result.residuals) == result.iterations + 1
    kept = np.arange(21) != 3
    assert not result.x[:, 3].any() and residual(A, result.x[:, kept], b[:, kept]) <= 1e-9
    assert np.abs(result.x[:, kept] / direct(A, b)[:, kept] - 1).mean() < 1e-5
    b[7, 20] = np.nan
    with pytest.raises(ValueError, match="NaN"):
        fns.solve(A, b, method=method)


def test_the_choice_knows_the_number_of_right_hand_sides():
    A, b = SUITED["upwind_multigrid"](), noise(7200, 400)
    assert not fns.solve(A, b[:, :2]).handed_over and not fns.solve(A, b[:, :8], fallback=False).handed_over
    result = fns.Solver(A).solve(b, transpose=True)
    assert result.handed_over and residual(A.T, result.x, b) <= 1e-6


def test_the_benchmarks_sequences_run():
    table = sequences_table(repeats=1, shrink=8)
    assert [row[0] for row in table.rows] == list(SEQUENCES) and all(float(row[-1]) > 0 for row in table.rows)


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("seed", range(3))
def test_many_columns_through_superlus_factors(dtype, seed):
    rng = np.random.default_rng(seed)
    A = sp.random_array((150, 150), density=0.04, rng=rng, dtype=dtype)
    A += sp.eye_array(150).tocsr()[rng.permutation(150)]
    b = noise(150, 70, seed=seed).astype(dtype)
    result = fns.solve(A, b, method="sparse_lu")
    assert "block" in result.method and np.allclose(result.x, np.linalg.solve(A.toarray(), b))


def test_a_sequence_with_one_matrix_moves_on_to_a_dearer_set_up():
    A = entry("porous", 260, 260).build().A
    solver, plain = fns.Solver(A, history=2), fns.Solver(A)
    for step in range(30):
        result = solver.solve(b := noise(A.shape[0], seed=step))
    assert result.method.startswith("classical_amg") and residual(A, result.x, b) <= 1e-6
    assert [plain.solve(b).method[:15] for _ in range(5)] == ["aggregation_amg"] * 5


def test_after_updates_a_smooth_sequence_still_uses_a_long_history():
    A, change, b = laplacian((30, 40)), sp.diags_array(np.abs(noise(1200))), noise(1200, seed=1)
    solvers, starts = [fns.Solver(A, history=length) for length in (3, 5)], []
    for step, solver in itertools.product(range(9), solvers):
        solver.update(A + (0.2 + 0.05 * step) * change)
        starts.append(solver.solve(b, rtol=1e-12).residuals[0])
    assert starts[-1] < starts[-2] / 20
