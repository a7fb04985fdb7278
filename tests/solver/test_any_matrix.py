"""Any regular matrix is solved as accurately as its conditioning allows, in whatever units and order it comes."""

import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp
import scipy.sparse.linalg as spla
from hypothesis import given, settings
from hypothesis import strategies as st
from systems import DISC, blobs, diffusion, error, laplacian, masked, noise, upwind

import fns
from fns.solver.running import attempts

SHAPES = ["mesh", "random", "triangular", "saddle point", "permutation", "fields", "one-way fields"]
CHANGES = ["identity rows", "rows scaled", "columns scaled", "units", "renumbered", "equations shuffled", "complex"]


def regular(shape, m, rng):
    """A well-scaled matrix with m² unknowns per field, and each unknown's field."""
    n = m * m
    mesh, eye = diffusion(np.exp(rng.normal(size=(m, m)))), sp.eye_array(n)
    scattered = sp.random_array((n, n), density=min(3 / n, 1), rng=rng, data_sampler=rng.standard_normal)
    blocks = {
        "mesh": [[mesh]],
        "random": [[scattered + sp.diags_array(rng.choice([-2, 2], n) + rng.uniform(size=n))]],
        "triangular": [[sp.tril(scattered, -1) / 2 + eye]],
        "saddle point": [[mesh, eye + scattered / 9], [(eye + scattered / 9).T, None]],
        "permutation": [[sp.csr_array(eye)[rng.permutation(n)]]],
        "fields": [[mesh + eye, -eye / 2, None], [eye / 3, 2 * mesh, eye / 9], [None, -eye, 2 * eye]],
        "one-way fields": [[eye + mesh / 100, None], [eye, mesh]],
    }[shape]
    return sp.block_array(blocks, format="csr"), np.repeat(np.arange(len(blocks)), n)


def disguised(shape, m, changes, seed):
    """A and b; the well-scaled system that they stand for; each unknown's unit and field."""
    rng = np.random.default_rng(seed)
    core, fields = regular(shape, m, rng)
    n = len(fields)
    if "complex" in changes:
        core = sp.diags_array(np.exp(1j * rng.normal(size=n))) @ core
    if "identity rows" in changes:
        fixed = (rng.uniform(size=n) < 0.1) & (core.diagonal() != 0) & (fields == fields.max())
        core = sp.diags_array(1.0 * ~fixed) @ core + sp.diags_array(1.0 * fixed)
    rows, columns = (10 ** (rng.uniform(-9, 9, n) * (f"{own} scaled" in changes)) for own in ("rows", "columns"))
    if "units" in changes:
        rows, columns = (own * 10 ** rng.uniform(-10, 10, 3)[fields] for own in (rows, columns))
    order = rng.permutation(n) if "renumbered" in changes else np.arange(n)
    equations = rng.permutation(n) if "equations shuffled" in changes else order
    core, source = sp.csr_array(core)[equations][:, order], 1 + rng.normal(size=n)
    rows, columns = rows[equations], columns[order]
    A = sp.csr_array(sp.diags_array(rows) @ core @ sp.diags_array(columns))
    return A, rows * source, core, source, columns, fields[order]


@settings(max_examples=150)
@given(
    st.sampled_from(SHAPES),
    st.sampled_from([1, 2, 5, 18]),
    st.sets(st.sampled_from(CHANGES)),
    st.integers(0, 9999),
    st.booleans(),
)
def test_spsolve_agrees_with_a_dense_solve_in_every_field(shape, m, changes, seed, iterate_first):
    A, b, core, source, units, fields = disguised(shape, m, changes, seed)
    inverse = np.linalg.inv(core.toarray())
    expected = inverse @ source
    allowed = 1e-11 * np.abs(inverse) @ (abs(core) @ np.abs(expected) + np.abs(source))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(attempts, "_DIRECT_AT_ONCE", 0 if iterate_first else 2000)
        x = fns.spsolve(A, b) * units
    for field in np.unique(fields):
        assert np.abs(x - expected)[fields == field].max() <= allowed[fields == field].max()


@given(st.sampled_from(SHAPES[-2:]), st.sets(st.sampled_from(["renumbered", "complex"])), st.integers(0, 999))
def test_solve_tests_each_field(shape, changes, seed):
    A, b, core, source, units, fields = disguised(shape, 24, changes | {"units"}, seed)
    result, expected = fns.solve(A, b, check=False), spla.spsolve(core, source)
    assert result.converged or result.reason.startswith("precision")
    assert len(result.residuals) == result.iterations + 1
    for field in np.unique(fields):
        assert error((result.x * units)[fields == field], expected[fields == field]) < 1e-3


def test_a_small_field_is_mended_without_a_hand_over():
    eye, seen = sp.eye_array(2500), []
    first, second = eye + diffusion(np.exp(blobs((50, 50)))), diffusion(np.exp(blobs((50, 50), seed=1)))
    A, b = sp.block_array([[first, None], [1e-15 * eye, second]]), np.r_[1e15 * (2 + noise(2500)), np.zeros(2500)]
    result = fns.solve(A, b, fallback=False, callback=seen.append)
    assert error(result.x[2500:], spla.spsolve(sp.csc_array(A), b)[2500:]) < 1e-4
    assert len(seen) == result.iterations
    assert not fns.solve(A, b, fallback=False, maxiter=result.iterations - 3, check=False).converged


def drainage(n):
    outlets = (np.arange(1, n) * np.random.default_rng(0).random(n - 1)).astype(int)
    return sp.eye_array(n) - sp.csr_array((np.ones(n - 1), (np.arange(1, n), outlets)), shape=(n, n))


LEAN = {
    "tree": lambda: drainage(5000),
    "tree upside down": lambda: drainage(5000).T,
    "symmetric tree": lambda: drainage(5000).T @ drainage(5000) - 0.37 * sp.eye_array(5000),
    "upwind": lambda: masked(upwind((90, 90), 0), DISC),
    "shuffled line": lambda: laplacian((5000,))[np.random.default_rng(0).permutation(5000)],
    **{shape: lambda shape=shape: disguised(shape, 50, CHANGES[:5], 0)[0] for shape in SHAPES},
}


@pytest.mark.parametrize("name", LEAN)
def test_memory_is_in_proportion_to_the_entries(name):
    """SuperLU's own factors are not traced."""
    A = sp.csr_array(LEAN[name]())
    b = A @ noise(A.shape[0])
    fns.spsolve(A, b)
    tracemalloc.start()
    try:
        x, peak = fns.spsolve(A, b), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert (np.abs(b - A @ x) <= 1e-11 * (abs(A) @ np.abs(x) + np.abs(b))).all()
    assert peak < 1000 * A.nnz


@given(st.sampled_from([3, 6, 50]), st.sampled_from([1, 1e-3, 1e-6]), st.integers(0, 999))
def test_a_contradiction_raises_and_a_repetition_does_not(m, size, seed):
    rng = np.random.default_rng(seed)
    A = diffusion(np.exp(rng.normal(size=(m, m)))).tolil()
    A[1] = rng.uniform(0.5, 2) * A[[0]] + (seed % 2) * A[[2]]
    b = A @ rng.normal(size=m * m)
    assert np.abs(A @ fns.spsolve(A, b) - b).max() < 1e-9
    b[1] += size * np.linalg.norm(b)
    with pytest.raises(fns.ConvergenceError, match="singular"):
        fns.spsolve(A, b)


def test_rows_that_only_seem_fixed_do_not_cut_a_region_loose():
    core = sp.lil_array(sp.block_diag([laplacian((6, 6), "neumann"), sp.eye_array(1)]))
    core[0, 36], core[36, 5] = 1, -1
    units = np.r_[np.ones(36), 1e8]
    expected = np.linalg.solve(core.toarray(), np.ones(37))
    assert error(fns.spsolve(core @ sp.diags_array(units), np.ones(37)) * units, expected) < 1e-10


def test_a_sparse_right_hand_side_is_solved_in_blocks(monkeypatch):
    monkeypatch.setattr(fns.solver.spsolve, "_BLOCK_ENTRIES", 100)
    A = sp.block_diag([laplacian((3,))] * 10, format="csc")
    x = fns.spsolve(A, sp.eye_array(30))
    assert x.nnz == 90 and abs(A @ x - sp.eye_array(30)).max() < 1e-14
