"""Each multigrid kernel against a few plain lines of SciPy."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import spsolve_triangular
from systems import noise

from fns.kernels import threads
from fns.preconditioners.multigrid.kernels import downwind, merging, red_black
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
    downwind.sweep(x, b, weights, diagonal, signs)
    np.testing.assert_allclose(x.ravel()[order], expected, atol=1e-12)
