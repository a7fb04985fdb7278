"""Each multigrid kernel against a few plain lines of SciPy."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import spsolve_triangular
from systems import network, noise

from fns.kernels import sparse_products, threads
from fns.kernels.lanes import LANES
from fns.kernels.sparse import parts, product
from fns.preconditioners.multigrid.classical import ClassicalCoarseSpace
from fns.preconditioners.multigrid.kernels import aggregation, downwind, lane_sweeps, merging, red_black, sparse_sweeps
from fns.preconditioners.multigrid.kernels.red_black import BLACK, PROLONG, RED, RESTRICT, START, STORE

SHAPES = [((9, 1, 12), ()), ((8, 1, 7), (0,)), ((5, 6, 8), (1, 2)), ((6, 7, 5), ()), ((700, 1, 300), (0, 2))]
grids = pytest.mark.parametrize(("shape", "periodic"), SHAPES)


def neighbour(shape, axis, step):
    """The matrix that fetches each cell's neighbour, round the ends."""
    index = np.arange(np.prod(shape)).reshape(shape)
    return sp.eye_array(index.size, format="csr")[np.roll(index, -step, axis).ravel()]


def couplings(shape, periodic, axis, step, seed):
    values = np.exp(noise(*shape, seed=seed) / 2)
    if axis not in periodic:
        np.moveaxis(values, axis, 0)[-1 if step > 0 else 0] = 0
    return values


def diffusion_of(shape, periodic):
    faces, surplus = tuple(couplings(shape, periodic, axis, 1, axis) for axis in range(3)), 0.1 + noise(*shape) ** 2
    steps = [neighbour(shape, axis, 1) - sp.eye_array(surplus.size) for axis in range(3)]
    A = sum(G.T @ sp.diags_array(face.ravel()) @ G for G, face in zip(steps, faces, strict=True))
    return faces, surplus, sp.csr_array(A + sp.diags_array(surplus.ravel()))


def merged(shape, halved):
    """The P that copies each merged cell's value to its cells."""
    parents = [place >> half for place, half in zip(np.indices(shape), halved, strict=True)]
    coarse = tuple(int(own.max()) + 1 for own in parents)
    return sp.eye_array(np.prod(coarse), format="csr")[np.ravel_multi_index(parents, coarse).ravel()], coarse


@grids
@pytest.mark.parametrize("halved", [(1, 1, 1), (1, 0, 0)])
def test_red_black(shape, periodic, halved, use_threads):
    use_threads(3)
    faces, surplus, A = diffusion_of(shape, periodic)
    halved = np.array(halved) * (np.array(shape) > 1)
    (P, coarse_shape), b, d = merged(shape, halved), noise(*shape, seed=5), A.diagonal()
    e, expected = noise(*coarse_shape, seed=6), np.zeros(b.size)
    colours = np.indices(shape).sum(0).ravel() % 2

    def relax(colour, omega):
        expected[colours == colour] += (omega * (b.ravel() - A @ expected) / d)[colours == colour]

    @threads.in_own_threads
    def check():
        grid = red_black.ColouredGrid(faces, d.reshape(shape), halved)
        x, source, coarse, out = grid.new_vector(float), grid.new_vector(float), np.zeros(coarse_shape), np.empty(shape)
        grid.run(np.array([START, BLACK, RESTRICT]), b, x, source, coarse, np.array([1.1, 1.2, 0]))
        relax(0, 1.1), relax(1, 1.2)
        np.testing.assert_allclose(coarse.ravel(), P.T @ (b.ravel() - A @ expected), atol=1e-12)
        grid.run(np.array([PROLONG, BLACK, RED, STORE]), out, x, source, e, np.array([0.9, 1.3, 1.4, 0]))
        expected[:] += 0.9 * P @ e.ravel()
        relax(1, 1.3), relax(0, 1.4)
        np.testing.assert_allclose(out.ravel(), expected, atol=1e-12)
        x = grid.coloured(out)
        image, energy, slope = grid.product(x, grid.coloured(surplus), source)
        np.testing.assert_allclose(grid.plain(image).ravel(), A @ expected, atol=1e-11)
        assert (energy, slope) == pytest.approx((expected @ A @ expected, expected @ b.ravel()))

    check()


@grids
@pytest.mark.parametrize("axis", [0, 2])
def test_merging(shape, periodic, axis):
    faces, surplus, A = diffusion_of(shape, periodic)
    diagonal, leak, mass = merging.weigh_cells(faces, surplus)
    np.testing.assert_allclose(diagonal.ravel(), A.diagonal())
    np.testing.assert_allclose(mass, diagonal - surplus, atol=1e-12)
    new_faces, new_leak, new_mass, _ = merging.merge_pairs(faces, leak, mass, axis)
    P = merged(shape, np.arange(3) == axis)[0]
    for coarse, fine in ((new_faces[2 - axis], faces[2 - axis]), (new_leak, leak), (new_mass, mass)):
        np.testing.assert_allclose(coarse.ravel(), P.T @ fine.ravel())
    # Along the axis, a face is in series with half of each neighbouring one.
    before, face, after = (np.moveaxis(faces[axis], axis, 0)[k] for k in range(3))
    in_series = np.maximum(1 / (0.5 / before + 1 / face + 0.5 / after), face / 2)
    np.testing.assert_allclose(np.moveaxis(new_faces[axis], axis, 0)[0], in_series)


@pytest.mark.parametrize(("shape", "periodic"), SHAPES[:4])
@pytest.mark.parametrize("signs", [(1, 1, 1), (1, -1, -1), (-1, 1, -1)])
def test_downwind(shape, periodic, signs):
    sides = [(axis, step) for axis in range(3) for step in (-1, 1)]
    weights = downwind.Weights(*(couplings(shape, periodic, *side, k) / 9 for k, side in enumerate(sides)))
    diagonal, b, x = 1 + noise(*shape) ** 2, noise(*shape, seed=7), noise(*shape, seed=8)
    pulls = sum(sp.diags_array(w.ravel()) @ neighbour(shape, *side) for w, side in zip(weights, sides, strict=True))
    A = sp.csr_array(sp.diags_array(diagonal.ravel()) @ (sp.eye_array(b.size) - pulls))
    downwind.product(0, shape[0], image := np.empty(shape), x, weights, diagonal)
    np.testing.assert_allclose(image.ravel(), A @ x.ravel(), atol=1e-12)

    P, coarse_shape = merged(shape, (1, 1, 1))
    downwind.restrict(0, coarse_shape[0], coarse := np.zeros(coarse_shape), b, image)
    np.testing.assert_allclose(coarse.ravel(), P.T @ (b - image).ravel(), atol=1e-12)
    downwind.prolong(0, shape[0], fine := np.zeros(shape), coarse)
    np.testing.assert_allclose(fine.ravel(), P @ coarse.ravel())

    order = np.arange(b.size).reshape(shape)[tuple(slice(None, None, sign) for sign in signs)].ravel()
    lower = sp.tril(A[order][:, order], format="csr")
    if 2 in periodic:  # a line's last cell still sees the old value of its first
        lower = lower.multiply(~(abs(np.subtract.outer(*[order % shape[2]] * 2)) == shape[2] - 1)).tocsr()
    expected = x.ravel()[order] + spsolve_triangular(lower, (b - image).ravel()[order])
    downwind.sweep(x, b, weights, diagonal, signs, downwind.Slab(0, len(x), x[-1], x[0]))
    np.testing.assert_allclose(x.ravel()[order], expected, atol=1e-12)


def scattered(seed, size=300, dtype=float):
    rng = np.random.default_rng(seed)
    A = sp.random_array((size, size), density=0.03, rng=rng, dtype=dtype) + sp.eye_array(size, k=1) / 3
    return sp.csr_array(A + sp.diags_array(2 * abs(A).sum(1) + 1))


@pytest.mark.parametrize("dtype", [float, complex])
def test_sparse_sweeps_are_gauss_seidel_within_a_block_and_links_hold_the_rest(dtype):
    A, own = scattered(0, dtype=dtype), slice(50, 220)
    block, links = sparse_sweeps.block_of(parts(A), abs(A.diagonal()), own.start, own.stop, dtype)
    inside, b, (x, r) = A[own, own], noise(170).astype(dtype), np.empty((2, 170), dtype)
    sparse_sweeps.forward(block, b, x, r)
    first = spsolve_triangular(sp.tril(inside, format="csr"), b)
    assert np.allclose(x, first) and np.allclose(r, b - inside @ first)
    sparse_sweeps.backward(block, image := b.copy(), x, True)
    assert np.allclose(x, first + spsolve_triangular(sp.triu(inside, format="csr"), r, lower=False))
    assert np.allclose(image, inside @ x)
    sparse_sweeps.add_links(links, 1.0, whole := noise(300).astype(dtype), out := np.zeros(300, dtype))
    assert np.allclose(out[own], (A @ whole)[own] - inside @ whole[own])


def test_lanes_sweep_as_single_vectors_do():
    A, b = scattered(1), noise(300, LANES)
    block, (x, r) = sparse_sweeps.block_of(parts(A), A.diagonal(), 0, 300, float)[0], np.empty((2, 300, LANES))
    lane_sweeps.forward(block, b, x, r)
    first = spsolve_triangular(sp.tril(A, format="csr"), b)
    assert np.allclose(x, first) and np.allclose(r, b - product(parts(A), first.copy()))
    lane_sweeps.backward(block, image := b.copy(), x, True)
    assert np.allclose(x, first + spsolve_triangular(sp.triu(A, format="csr"), r, lower=False))
    assert np.allclose(image, A @ x)


@pytest.mark.parametrize("count", [1, 5])
def test_sparse_products(count, use_threads, monkeypatch):
    for limit in ("SHARE_POINTS", "PARALLEL_POINTS"):
        monkeypatch.setattr(threads, limit, 100)
    use_threads(count)
    A, P, picked = scattered(2, dtype=complex), scattered(3)[:, ::3].tocsr(), np.arange(299, 0, -2)
    products = threads.in_own_threads(
        lambda: [
            sparse_products.times(A, P),
            sparse_products.galerkin_product(sparse_products.transposed(P), A, P),
            sparse_products.submatrix(A, picked, picked),
        ]
    )()
    for found, expected in zip(products, [A @ P, P.T @ A @ P, A[picked][:, picked]], strict=True):
        assert np.allclose(found.toarray(), expected.toarray())


def test_aggregates_are_connected_pairs_and_their_matrix_is_the_galerkin_product():
    A = network(np.exp(noise(20, 30)))
    aggregate, mass = aggregation.pair_up(A, A.diagonal(), np.arange(600) < 7, 0.25, 0.1)
    P = aggregation.copying(aggregate, len(mass))
    assert not P[:7].nnz and np.allclose(P.T @ A.diagonal(), mass) and 200 < len(mass) < 350
    assert connected_components((P @ P.T).multiply(A))[0] == len(mass) + 7
    assert np.allclose(aggregation.summed(A, aggregate, len(mass)).toarray(), (P.T @ A @ P).toarray())


def test_classical_interpolation_keeps_constants_and_is_exact_on_a_chessboard():
    A = network(np.ones((20, 30)))
    P = ClassicalCoarseSpace(A, A.diagonal()).prolongation
    is_fine = np.diff(P.indptr) > 1
    assert P.shape[1] == 300 and np.allclose(P.sum(1), 1) and abs((A @ P)[is_fine]).max() < 1e-14
    A = network(np.exp(2 * noise(12, 12, 12)))
    P = ClassicalCoarseSpace(A, A.diagonal()).prolongation
    assert np.allclose(P.sum(1), 1) and np.diff(P.indptr).max() <= 4
