"""Each kind of system that users' libraries assemble is solved by the method meant for it, with no hand-over."""

import numpy as np
import pytest
import scipy.ndimage
import scipy.sparse as sp
import skfem
import skfem.helpers
import torch
from hypothesis import given
from hypothesis import strategies as st
from skfem.models import laplace, unit_load
from systems import (
    blobs,
    diffusion,
    direct,
    elasticity,
    error,
    kron_sum,
    laplacian,
    masked,
    network,
    noise,
    residual,
    second_difference,
)

import fns
from fns.operators.operator import Operator
from fns.preconditioners.direct import analysis, pardiso
from fns.preconditioners.direct.analysis import Request, SuperLUAnalysis
from fns.preconditioners.direct.nested_dissection import dissection_order
from fns.preconditioners.transform.fast_diagonalisation import SeparableInverse
from fns.preconditioners.transform.fit import fit_separable
from fns.structure.facts import Facts
from fns.structure.layout import read_operator


def line(n):
    return np.linspace(0, 1, n)


def tensor_product(*axes):
    """Σ M ⊗ … ⊗ K ⊗ … ⊗ M from one (K, M) per axis."""
    total = 0
    for own in range(len(axes)):
        term = sp.eye_array(1)
        for a, (K, M) in enumerate(axes):
            term = sp.kron(term, K if a == own else M)
        total = total + term
    return sp.csr_array(total)


def stretched(n, growth, leak=2.0):
    widths = growth ** np.arange(n)
    ends = np.zeros(n)
    ends[0] = leak / widths[0]
    return network(1 / widths) + sp.diags_array(ends), sp.diags_array(widths)


def matched_layer(n):
    """As frequency-domain codes write it: unsymmetric, and wrapped round."""
    depth = np.clip(np.abs(np.arange(0, n, 0.5) - n / 2) - n / 2 + 8, 0, None) / 8
    inverse, step = 1 / (1 + 6j * depth**3), sp.eye_array(n, k=1) + sp.eye_array(n, k=1 - n) - sp.eye_array(n)
    return sp.diags_array(inverse[::2]) @ step.T @ sp.diags_array(inverse[1::2]) @ step


def one_sided(n):
    """Fourth order, with closures that reach further in, and a derivative as the first row."""
    K = (sp.diags_array([1.0, -16, 30, -16, 1], offsets=range(-2, 3), shape=(n, n)) / 12).tolil()
    K[1, :6] = -np.array([10, -15, -4, 14, -6, 1]) / 12
    K[0, :5] = np.array([25, -48, 36, -16, 3]) / 12
    return K, sp.diags_array(1.0 * (np.arange(n) > 0))


def polar(rings, spokes):
    r = (np.arange(rings) + 0.5) / rings
    radial = network(r) + sp.diags_array(2.0 * (np.arange(rings) == rings - 1))
    ring = second_difference(spokes, "periodic") * (spokes / rings / 2 / np.pi) ** 2
    return sp.diags_array(np.repeat(1 / r, spokes)) @ tensor_product(
        (radial, sp.diags_array(1 / r)), (ring, sp.eye_array(spokes))
    )


def poisson(mesh, element, treat=skfem.condense):
    basis = skfem.Basis(mesh, element)
    return treat(laplace.assemble(basis), unit_load.assemble(basis), D=basis.get_dofs())[0]


def pores(shape):
    labels = scipy.ndimage.label(blobs(shape, 2) > -0.3)[0]
    keep = np.isin(labels, labels[0][labels[0] > 0])
    return masked(network(1.0 * keep) + sp.diags_array(2.0 * (np.indices(shape)[0] == 0).ravel()), keep)


def turning_anisotropy():
    @skfem.BilinearForm
    def form(u, v, w):
        c, s = np.cos(3 * w.x[0]), np.sin(3 * w.x[0])
        return (c * u.grad[0] + s * u.grad[1]) * (c * v.grad[0] + s * v.grad[1]) + 0.01 * (u.grad * v.grad).sum(0)

    basis = skfem.Basis(skfem.MeshQuad.init_tensor(line(60), line(60)), skfem.ElementQuad1())
    return skfem.condense(form.assemble(basis), D=basis.get_dofs(), expand=False)


def design_with_voids():
    """A half beam on rollers, with a stiffness contrast of 1e9."""
    basis = skfem.Basis(skfem.MeshQuad.init_tensor(3 * line(91), line(31)), skfem.ElementVector(skfem.ElementQuad1()))

    @skfem.BilinearForm
    def form(u, v, w):
        x, y = w.x.mean(2, keepdims=True)
        solid = (np.abs(y - 0.5) > 0.35) | (np.abs((x + y) % 1 - 0.5) < 0.1) | (np.abs((x - y) % 1 - 0.5) < 0.1)
        strain_u, strain_v = (skfem.helpers.sym_grad(field) for field in (u, v))
        energy = skfem.helpers.ddot(strain_u, strain_v) + skfem.helpers.div(u) * skfem.helpers.div(v) / 2
        return np.where(solid, 1, 1e-9) * energy

    held = np.r_[basis.get_dofs(lambda x: x[0] == 0).all("u^1"), basis.N - 1]
    return skfem.condense(form.assemble(basis), D=held, expand=False)


def stacked(A):
    order = np.r_[0 : A.shape[0] : 2, 1 : A.shape[0] : 2]
    return sp.csr_array(A)[order][:, order]


def without_zeros(A):
    return sp.csr_array(A.multiply(abs(A) > 1e-9))


def central_flow(n=64):
    y, x = (axis.ravel() for axis in np.meshgrid(line(n), line(n), indexing="ij"))
    D, eye = sp.diags_array([-0.5, 0.5], offsets=[-1, 1], shape=(n, n)), sp.eye_array(n)
    winds = np.sin(np.pi * x) * np.cos(np.pi * y), -np.cos(np.pi * x) * np.sin(np.pi * y)
    return laplacian((n, n)) + 6 * (
        sp.diags_array(winds[0]) @ sp.kron(eye, D) + sp.diags_array(winds[1]) @ sp.kron(D, eye)
    )


BEAM = skfem.MeshQuad.init_tensor(2 * line(61), line(31)), skfem.ElementQuad1()
L, EYE = laplacian((40, 44), "neumann"), sp.eye_array(1760)
DISC, LAYERS = np.hypot(*np.ogrid[-35:35, -35:35]) < 32, np.exp(3 * noise(50))
SEPARABLE = {
    "stretched": lambda: tensor_product(stretched(50, 1.1), stretched(60, 0.93, 0)),
    "stretched 3D": lambda: tensor_product(stretched(20, 1.2), stretched(22, 1.1, 0), stretched(18, 0.9)),
    "polar": lambda: polar(40, 48),
    "layered": lambda: tensor_product(
        (diffusion(LAYERS), sp.diags_array(LAYERS**2)), (second_difference(45), sp.eye_array(45))
    ),
    "robin": lambda: laplacian((40, 50), "robin"),
    "matched layers": lambda: kron_sum(
        [matched_layer(60), matched_layer(50) - sp.diags_array(0.2 + 0.4 * (np.abs(np.arange(50) - 25) < 4))]
    ),
    "one-sided closures": lambda: tensor_product(one_sided(48), (one_sided(42)[0][1:, 1:], sp.eye_array(41))),
    "graded elements": lambda: poisson(
        skfem.MeshQuad.init_tensor(line(40) ** 2, line(50) ** 1.5), skfem.ElementQuad1(), skfem.enforce
    ),
    "banded 1D": lambda: sp.diags_array(np.exp(noise(5000))) + 1e3 * second_difference(5000) @ second_difference(5000),
    "periodic 1D": lambda: network(np.exp(noise(3000)), periodic=(0,)) + 0.01 * sp.eye_array(3000),
    "stacked fields": lambda: sp.block_array([[0.1 * EYE, L], [0.5 * EYE - L, EYE]]),
    "interleaved fields": lambda: sp.kron(L, np.diag([1, 3, 2])) + sp.kron(EYE, [[1, -2, 0], [2, 1, 1], [1, 0, 1]]),
}
# The matrix, a word of the method's name, whether it has a grid, and the most iterations to 1e-8.
OTHERS = {
    "log-normal": (lambda: diffusion(np.exp(blobs((70, 90)))), "cell-centred", True, 14),
    "log-normal 3D": (lambda: diffusion(np.exp(blobs((21, 22, 23)))), "cell-centred", True, 16),
    "periodic jumps": (
        lambda: network(10.0 ** (4 * (blobs((64, 72), 6) > 0.5)), (0, 1)) + 1e-3 * sp.eye_array(4608),
        "cell-centred",
        True,
        20,
    ),
    "islands": (lambda: diffusion(np.where(blobs((90, 90), 2) > 0.6, 1, 1e-5)), "classical AMG", True, 30),
    "pores 3D": (lambda: pores((28, 28, 28)), "aggregation", False, 25),
    "L shape": (
        lambda: masked(laplacian((60, 60)), ~np.outer(line(60) < 0.5, line(60) < 0.5)),
        "_amg",
        False,
        20,
    ),
    "quadratic triangles": (
        lambda: poisson(skfem.MeshTri.init_circle(4), skfem.ElementTriP2()),
        "_amg",
        False,
        30,
    ),
    "turning anisotropy": (turning_anisotropy, "galerkin_multigrid", True, 60),
    "central convection": (central_flow, "all corners", True, 50),
    "masked plate": (lambda: masked(laplacian((70, 70)) @ laplacian((70, 70)), DISC), "nodal_amg", False, 35),
    "elasticity": (lambda: elasticity(*BEAM)[0], "nodal_amg", None, 20),
    "elasticity, stacked": (lambda: stacked(elasticity(*BEAM)[0]), "nodal_amg", None, 20),
    "elasticity, zeros dropped": (lambda: without_zeros(elasticity(*BEAM)[0]), "nodal_amg", None, 20),
    "elasticity, identity rows": (lambda: elasticity(*BEAM, skfem.enforce)[0], "nodal_amg", None, 20),
    "elasticity 3D": (
        lambda: elasticity(skfem.MeshHex.init_tensor(line(13), line(11), line(11)), skfem.ElementHex1())[0],
        "voxel_multigrid",
        False,
        25,
    ),
    "design with voids": (design_with_voids, "nodal_amg", False, 130),
    "varying reaction": (
        lambda: sp.block_array([[L + EYE, -sp.diags_array(line(1760))], [0.3 * EYE, 9 * L + EYE]]),
        "aggregation_amg",
        True,
        20,
    ),
    "mean as a constraint": (
        lambda: sp.block_array([[L, np.ones((1760, 1))], [np.ones((1, 1760)), None]]),
        "constraint",
        False,
        4,
    ),
    "stretched with a body": (
        lambda: (
            tensor_product(stretched(50, 1.1), stretched(60, 0.93))
            + sp.diags_array(1.0 * (blobs((50, 60)) > 2).ravel())
        ),
        "fast_diagonalisation",
        True,
        30,
    ),
}


@pytest.mark.parametrize("name", SEPARABLE)
def test_separable_operators_take_one_iteration(name):
    A = SEPARABLE[name]()
    b = noise(A.shape[0])
    result = fns.solve(A, b, fallback=False)
    assert result.iterations == 1 and result.method.startswith(("fast_", "banded")), result
    assert error(result.x, direct(A, b)) < 1e-6


@pytest.mark.parametrize("name", OTHERS)
def test_other_operators_get_their_coarse_space(name):
    build, word, has_grid, most = OTHERS[name]
    A = build()
    b, solver = (
        A @ noise(A.shape[0]) + abs(A.diagonal()) * 1e-4 * (name != "design with voids"),
        fns.Solver(A, fallback=False),
    )
    result = solver.solve(b, rtol=1e-8)
    assert word in result.method and "then" not in result.method and result.iterations <= most, result
    assert has_grid in (None, solver.grid is not None)
    assert error(result.x, direct(A, b)) < 1e-3


@given(st.lists(st.integers(8, 14), min_size=2, max_size=3), st.integers(0, 999))
def test_random_separable_operators(sides, seed):
    rng = np.random.default_rng(seed)
    sides = [2 * n for n in sides] if len(sides) == 2 else sides
    axes = [
        (
            network(np.exp(rng.normal(size=n)), (0,) * rng.integers(2)) + sp.diags_array(rng.uniform(size=n)),
            sp.diags_array(np.exp(rng.normal(size=n))),
        )
        for n in sides
    ]
    A, x = tensor_product(*axes), noise(np.prod(sides))
    result = fns.solve(A, A @ x, model="analytic")
    assert result.iterations == 1 and error(result.x, x) < 1e-8


@given(st.sampled_from([(40, 41), (33, 64), (12, 14, 9), (64, 8)]), st.sets(st.integers(0, 1)), st.integers(0, 99))
def test_coarse_spaces_precondition_symmetrically(grid, periodic, seed):
    k = np.exp(blobs(grid, seed=seed)) * (blobs(grid, seed=seed + 1) > -1.5 + seed % 2)
    A = network(k, periodic) + 0.01 * sp.eye_array(k.size)
    M, u, v = fns.Solver(A, model="unlearned").aspreconditioner(), noise(k.size), noise(k.size, seed=1)
    assert v @ (M @ u) == pytest.approx(u @ (M @ v), rel=1e-8) and u @ (M @ u) > 0
    np.testing.assert_allclose(M @ (u + 2 * v), M @ u + 2 * (M @ v), atol=1e-8)


def swirl(grid, periodic, epsilon, seed):
    """Upwind convection by a random wind, with diffusion and a leak along the sides."""
    index = np.arange(np.prod(grid)).reshape(grid)
    leak = 1e-3 + sum(place % (n - 1) == 0 for place, n in zip(np.indices(grid), grid, strict=True))
    A = epsilon * network(np.ones(grid), periodic) + sp.diags_array(leak.ravel())
    for axis, n in enumerate(grid):
        first = np.arange(n if axis in periodic else n - 1)
        i, j = (index.take(places, axis, mode="wrap").ravel() for places in (first, first + 1))
        wind = (blobs(grid, max(grid) / 6, seed + axis) / 4 + (-1) ** (seed + axis)).flat[i]
        down, up = np.where(wind > 0, j, i), np.where(wind > 0, i, j)
        A = A + sp.coo_array((np.r_[abs(wind), -abs(wind)], (np.r_[down, down], np.r_[down, up])), A.shape)
    return sp.csr_array(A)


@given(st.sampled_from([(70, 71), (45, 96), (22, 19, 21)]), st.sets(st.integers(0, 1)), st.integers(0, 99))
def test_flows_in_any_direction(grid, periodic, seed):
    A, u, v = swirl(grid, periodic, 10.0 ** -(seed % 3), seed), noise(np.prod(grid)), noise(np.prod(grid), seed=1)
    solver = fns.Solver(A, model="unlearned", fallback=False)
    result, M = solver.solve(u, rtol=1e-10), solver.aspreconditioner()
    assert "all corners" in result.method and result.iterations < 25 and error(result.x, direct(A, u)) < 1e-7
    assert v @ (M @ u) == pytest.approx(M.rmatvec(v) @ u, rel=1e-8)


@given(st.integers(40, 88), st.integers(40, 88), st.booleans())
def test_blocks_that_touch_at_a_corner_stay_apart(row, column, diagonal):
    i, k = np.indices((128, 128))
    A = diffusion(np.where((i < row) ^ (k < column) ^ diagonal, 1.0, 1e-5))
    result = fns.solve(A, noise(A.shape[0]), rtol=1e-9, fallback=False)
    assert "cell-centred" in result.method and result.iterations <= 16
    assert error(result.x, direct(A, noise(A.shape[0]))) < 1e-6


@given(st.sampled_from([(30, 31), (9, 10, 11), (500,)]), st.integers(0, 99))
def test_dissection_orders_every_unknown_once(grid, seed):
    A = network(1.0 * (blobs(grid, 1, seed) > seed % 3 - 2)) + sp.eye_array(np.prod(grid))
    A.eliminate_zeros()
    assert sorted(dissection_order(A.indptr, A.indices)) == list(range(A.shape[0]))


def test_a_large_hand_over_is_dissected_and_transposes(monkeypatch):
    monkeypatch.setattr(pardiso, "is_installed", lambda: False)
    A = laplacian((110, 100)) - sp.diags_array(1 + blobs((110, 100)).ravel() / 4) + 0.1j * sp.eye_array(11000, k=1)
    b, factors = (
        noise(11000) + 0j,
        SuperLUAnalysis(Request(read_operator(A).sparse, Facts(read_operator(A)))).factor(),
    )
    assert isinstance(factors._order, np.ndarray)
    assert error(factors.apply(b), direct(A, b)) < 1e-7
    assert error(factors.adjoint().apply(b), direct(A.conj().T, b)) < 1e-7


def test_threads_do_not_change_the_relaxation(two_threads):
    A = network(np.exp(blobs((400, 320), 8)), periodic=(0,)) + 1e-4 * sp.eye_array(128_000)
    M, u = fns.Solver(A).aspreconditioner(), noise(128_000)
    shared = M @ u
    torch.set_num_threads(1)
    np.testing.assert_allclose(M @ u, shared, rtol=1e-10, atol=1e-10)


SHUFFLED = sp.csr_array(laplacian((20, 23)))[np.random.default_rng(0).permutation(460)]


def test_what_no_method_suits_is_handed_over_by_name():
    b = noise(460)
    result = fns.solve(SHUFFLED, b)
    assert "SuperLU" in result.method and error(result.x, direct(SHUFFLED, b)) < 1e-8
    with pytest.raises(ValueError, match=r"no method suits.*fallback"):
        fns.solve(SHUFFLED, b, fallback=False)


def test_no_hand_over_if_the_factors_would_not_fit(monkeypatch):
    monkeypatch.setattr(analysis, "memory_limit", lambda: 1000)
    with pytest.raises(ValueError, match="would not fit in memory"):
        fns.solve(SHUFFLED, noise(460))


def test_a_method_that_will_not_pay_is_left_early():
    A, b = laplacian((90, 90)) - sp.diags_array(0.5 + 0.2 * blobs((90, 90)).ravel()), noise(8100)
    result = fns.solve(A, b)
    assert "SuperLU" in result.method and result.iterations < 100
    for options in ({"fallback": False}, {"model": "analytic"}):
        assert "SuperLU" not in fns.solve(A, b, maxiter=30, check=False, **options).method


@pytest.mark.parametrize("seed", range(12))
def test_constant_stencils_that_are_even_but_for_one_axis_take_one_step(seed):
    rng = np.random.default_rng(seed)
    grid = tuple(rng.integers(17, 24, rng.integers(2, 4)).tolist())
    image, uneven = -rng.random((3,) * len(grid)) * (1 + 0.3j * (seed % 3 == 0)), rng.integers(len(grid) + 1)
    for axis in set(range(len(grid))) - {uneven}:
        image = image + np.flip(image, axis)
    image[(1,) * len(grid)] -= 1.01 * image.sum()
    entries = {tuple(np.subtract(index, 1).tolist()): value for index, value in np.ndenumerate(image)}
    A = Operator.from_entries(entries, grid, (rng.random(len(grid)) < 0.3).tolist())
    b = noise(A.unknowns).astype(image.dtype)
    assert residual(A.tocsr(), SeparableInverse(A, fit_separable(A), definite=True).apply(b), b) < 1e-12
