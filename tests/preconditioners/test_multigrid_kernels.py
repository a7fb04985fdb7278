"""Each multigrid kernel against a few plain lines of SciPy."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import cg, spsolve_triangular
from systems import network, noise

from fns.kernels import slices, sparse_products
from fns.kernels.couplings import connected_regions
from fns.kernels.simd import HEIGHT, LANES
from fns.kernels.sliced_cg import SlicedCG
from fns.kernels.sparse import parts
from fns.preconditioners.multigrid.classical import ClassicalCoarseSpace
from fns.preconditioners.multigrid.kernels import aggregation, downwind, merging, red_black
from fns.preconditioners.multigrid.kernels.red_black import BLACK, PROLONG, RED, RESTRICT, START, STORE
from fns.preconditioners.multigrid.kernels.splitting import splittings
from fns.preconditioners.multigrid.stack import SlicedLevel, Stack
from fns.runtime import threads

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
    downwind.prolong(0, shape[0], fine := np.zeros(shape), coarse, 1.0)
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
    A = sp.random_array((size, size), density=min(9 / size, 1), rng=rng, dtype=dtype) + sp.eye_array(size, k=1) / 3
    return sp.csr_array(A + sp.diags_array(2 * abs(A).sum(1) + 1))


def dense(sliced, first_row, size):
    rows, columns, values = slices.entries_of(sliced, first_row)
    return sp.coo_array((values, (rows, columns)), (size, size)).toarray()


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize(("size", "blocks"), [(1, 1), (5, 2), (300, 1), (700, 3)])
def test_a_splitting_adds_up_to_the_matrix_and_its_triangles_stay_in_their_block(size, blocks, dtype):
    # So weak a diagonal has to grow where a row has links.
    A, layout = scattered(0, size, dtype), slices.Layout.of(size, blocks)
    A.setdiag(A.diagonal() / 20)
    total, length = np.zeros((layout.size,) * 2, dtype), layout.size // blocks
    for number, block in enumerate(splittings(A, abs(A.diagonal()), layout, dtype)):
        first = number * length
        lower, links, upper = (dense(part, first, layout.size) for part in block[:3])
        own = slice(first, first + length)
        for triangle, step in ((lower, -1), (upper, 1)):
            rows, columns = triangle.nonzero()
            assert (columns // length == number).all() and (np.sign(columns // HEIGHT - rows // HEIGHT) == step).all()
        total += lower + links + upper
        total[own, own] += np.diag(1 / block.inverse) + np.diag(block.before[HEIGHT:], -HEIGHT)
        total[own, own] += np.diag(block.after[:-HEIGHT], HEIGHT)
    assert np.allclose(total[np.ix_(layout.places, layout.places)], A.toarray())


@pytest.mark.parametrize(("dtype", "lanes"), [(float, ()), (complex, ()), (float, (LANES,))])
@pytest.mark.parametrize("count", [1, 7])
def test_a_stack_is_the_two_grid_cycle_with_hybrid_gauss_seidel(dtype, lanes, count, use_threads):
    use_threads(count)
    A, P = scattered(0, 700, dtype), scattered(1, 700)[:, ::9].tocsr()
    fine, coarse, R = slices.Layout.of(700, 3), slices.Layout.of(78, 1), P.T.tocsr()
    stack = Stack([SlicedLevel.of(A, abs(A.diagonal()), fine, dtype, (coarse, R, P))])
    b, e = noise(700, *lanes).astype(dtype), noise(78, *lanes, seed=1).astype(dtype)

    @threads.in_own_threads
    def visit(stack):
        work, r = stack.down(own := fine.enter(b, 1, dtype))
        x, image = stack.up(own, work, coarse.enter(e, 1, dtype), with_product=True)
        return r[coarse.places], x[fine.places], image[fine.places]

    in_slice = fine.places.astype(int) // HEIGHT
    order = np.subtract.outer(in_slice, in_slice) * np.equal.outer(in_slice // fine.depth, in_slice // fine.depth)
    for own, M in ((stack, A.toarray()), (stack.adjoint(), A.conj().T.toarray())):
        lower, upper = (M * ((step * order > 0) | np.eye(700, dtype=bool)) for step in (1, -1))
        first = np.linalg.solve(lower, b)
        x = first + P @ e + np.linalg.solve(upper, b - M @ (first + P @ e))
        for found, expected in zip(visit(own), (R @ (b - M @ first), x, M @ x), strict=True):
            assert np.allclose(found, expected)


def test_sliced_cg_takes_the_steps_of_scipys(use_threads):
    use_threads(5)
    A, layout = sp.csr_array(network(np.exp(noise(20, 30))) + sp.eye_array(600) / 9), slices.Layout.of(600, 4)
    b, weights = noise(600, LANES), np.exp(noise(600, seed=2))
    b[:, 3] = 0
    r, placed = (layout.enter(own, 1, float) for own in (b, weights))
    own = SlicedCG(slices.sliced(A, layout, layout, float), 4, r, placed, float)
    for _ in range(5):
        plain, weighted = threads.in_own_threads(own.step)(own.narrow.copy())
    expected = np.stack([cg(A, column, maxiter=5, rtol=1e-30)[0] for column in b.T], 1)
    assert np.allclose(own.x[layout.places], expected)
    r = b - A @ expected
    assert np.allclose([plain, weighted], np.linalg.norm([r, weights[:, None] * r], axis=1))


@pytest.mark.parametrize("count", [1, 5])
@pytest.mark.parametrize("seed", range(4))
def test_connected_regions_are_scipys(count, seed, use_threads, monkeypatch):
    for limit in ("WORK_PER_THREAD", "LEAST_PARALLEL_WORK"):
        monkeypatch.setattr(threads, limit, 50)
    use_threads(count)
    A = sp.random_array((400, 400), density=0.002, rng=np.random.default_rng(seed), format="csr")
    labels = connected_components(A)[1]
    first = np.unique(labels, return_index=True)[1][labels]
    assert np.array_equal(threads.in_own_threads(connected_regions)(parts(A)), first)


@pytest.mark.parametrize("count", [1, 5])
def test_sparse_products(count, use_threads, monkeypatch):
    for limit in ("WORK_PER_THREAD", "LEAST_PARALLEL_WORK"):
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
    aggregate = np.where(np.arange(600) < 7, aggregation.LEFT_OUT, aggregation.FREE).astype(np.int32)
    mass = aggregation.pair_up(A, A.diagonal(), aggregate, 0.25, 0.1)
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
