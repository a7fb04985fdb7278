"""Stokes, Maxwell, solids and reservoirs, against scikit-fem's assembly and SciPy's direct solver."""

import numpy as np
import pytest
import scipy.sparse as sp
import skfem
import torch
from skfem.helpers import dot, grad
from skfem.models.general import divergence
from skfem.models.poisson import vector_laplace
from systems import SUITED, cube, direct, elasticity, error, nedelec, noise, residual, rigid_modes, yee

import fns
from fns.equations import maxwell, staggered
from fns.gallery.problems import entry
from fns.structure.yee_grid import find_yee_grid


def solves(A, most, expected, **options):
    x = noise(A.shape[0])
    result = fns.solve(A, A @ x, fallback=False, **options)
    assert result.method.startswith(expected) and "then" not in result.method, result
    assert result.iterations <= most and residual(A, result.x, A @ x) <= 1e-6


def shuffled(A, seed=0):
    order = np.random.default_rng(seed).permutation(A.shape[0])
    return sp.csr_array(A)[order][:, order]


def taylor_hood(mesh, elements, wind=0.0):
    velocity = skfem.Basis(mesh, skfem.ElementVector(elements[0]), intorder=3)
    B = -divergence.assemble(velocity, velocity.with_element(elements[1]))
    drift = skfem.BilinearForm(lambda u, v, w: dot(grad(u)[:, 0] * np.sin(np.pi * w.x[1]), v)).assemble(velocity)
    whole = sp.block_array([[vector_laplace.assemble(velocity) + wind * drift, B.T], [B, None]], format="csr")
    return skfem.condense(sp.csr_matrix(whole), D=velocity.get_dofs().all(), expand=False)


def darcy():
    flux = skfem.Basis(skfem.MeshTri().refined(5), skfem.ElementTriRT0())
    mass = skfem.BilinearForm(lambda u, v, w: np.exp(2 * np.sin(9 * w.x[0])) * dot(u, v)).assemble(flux)
    B = skfem.BilinearForm(lambda u, q, w: u.div * q).assemble(flux, flux.with_element(skfem.ElementTriP0()))
    return sp.block_array([[mass, B.T], [B, None]], format="csr")


def mac(contrast, *cells):
    return entry("Stokes, sinkers ×10", *cells).build().A if contrast else staggered.stokes(np.ones(cells))


def with_other_signs(A):
    return sp.diags_array(np.where(A.diagonal() == 0, 1e5, -1.0)) @ A


TRIANGLES = skfem.MeshTri().refined(4), (skfem.ElementTriP2(), skfem.ElementTriP1())
SADDLE_POINTS = {
    "MAC, singular": lambda: mac(0, 40, 50),
    "MAC, one pressure removed": lambda: mac(10, 40, 50)[:-1, :-1],
    "MAC, 3D": lambda: mac(10, 14, 14, 14),
    "MAC, any order": lambda: shuffled(mac(10, 12, 12, 12)),
    "MAC, other signs and units": lambda: with_other_signs(mac(10, 40, 50)),
    "MAC, a time step": lambda: (A := mac(0, 40, 50)) + sp.diags_array(0.5 * (A.diagonal() > 0)),
    "MAC, stabilised": lambda: (A := mac(0, 40, 50)) - sp.diags_array(0.01 * (A.diagonal() == 0)),
    "Taylor–Hood": lambda: taylor_hood(*TRIANGLES),
    "Taylor–Hood, 3D": lambda: taylor_hood(cube(skfem.MeshTet, 7), (skfem.ElementTetP2(), skfem.ElementTetP1())),
    "Oseen": lambda: taylor_hood(*TRIANGLES, wind=30),
    "Darcy": darcy,
}


@pytest.mark.parametrize("kind", SADDLE_POINTS)
def test_saddle_points(kind):
    solves(SADDLE_POINTS[kind](), 120 if "Hood" in kind or "Oseen" in kind else 60, "saddle_point")


@pytest.mark.parametrize("seed", range(3))
def test_the_yee_grid_is_read_in_any_numbering_and_scaling(seed):
    rng = np.random.default_rng(seed)
    cells = tuple(rng.integers(6, 10, 3))
    widths = [np.exp(rng.standard_normal(n) / 2) for n in cells]
    stiffness = staggered.curl_curl(widths, np.zeros(cells))
    scale = sp.diags_array(np.exp(rng.standard_normal(stiffness.shape[0]) + 3j * rng.random(stiffness.shape[0])))
    A, stiffness = (
        shuffled(scale @ own @ scale, seed) for own in (staggered.curl_curl(widths, rng.random(cells)), stiffness)
    )
    A.sort_indices()
    grid = find_yee_grid(A)
    assert grid.gradient.shape[0] == np.prod(np.subtract(cells, 1)) and not len(grid.apart)
    gradient = sp.diags_array(grid.phases) @ grid.gradient.T
    assert abs(stiffness @ gradient).max() < 1e-10 * (abs(stiffness) @ abs(gradient)).max()


def symmetrised_by_roots(A, volumes):
    """The root of a product of three stretches changes sign in the corners of a PML."""
    roots = np.sqrt(volumes)
    return sp.diags_array(roots) @ A @ sp.diags_array(1 / roots)


def with_fixed_edges(A):
    return sp.block_diag([A, sp.eye_array(50)], format="csr")


MAXWELL = {
    "survey": (lambda: maxwell.survey((16, 18, 20), np.random.default_rng(0))[0], 50),
    "survey, any order": (lambda: shuffled(maxwell.survey((14, 14, 14), np.random.default_rng(0))[0]), 50),
    "survey, fixed edges": (lambda: with_fixed_edges(maxwell.survey((14, 14, 14), np.random.default_rng(0))[0]), 40),
    "real": (lambda: staggered.curl_curl([np.ones(14)] * 3, np.exp(noise(14, 14, 14)) / 100), 40),
    "nitride": (lambda: maxwell.waveguide((22, 20, 20), 4, 0.6)[0], 35),
    "periodic PML": (lambda: yee(4)[0], 40),
    "periodic PML, by roots": (lambda: symmetrised_by_roots(*yee(4)), 40),
}


@pytest.mark.parametrize("kind", MAXWELL)
def test_curl_curl(kind):
    build, most = MAXWELL[kind]
    solves(build(), most, "curl_curl", method="curl_curl")


def test_waveguide_modes_are_exact_for_a_straight_guide():
    A = symmetrised_by_roots(*yee(12))
    b = noise(A.shape[0])
    assert residual(A, fns.Solver(A, method="waveguide_modes").aspreconditioner() @ b, b) < 1e-7


@pytest.mark.parametrize("factor", [1.0, 1e-4, 10j])
def test_edge_elements_with_a_gradient(factor):
    A, G, places = nedelec(9, factor)
    solves(A, 30, "edge_elements", gradient=G)
    solves(A, 20, "edge_elements", gradient=G, near_null_space=G @ places)


def test_rigid_body_modes_serve_a_thin_body_far_from_the_origin():
    mesh = skfem.MeshTet.init_tensor(np.linspace(0, 20, 81), *[np.linspace(1e4, 1e4 + 1, 5)] * 2)
    A = elasticity(mesh, skfem.ElementTetP1(), skfem.enforce)[0]
    solves(A, 35, "smoothed_aggregation", near_null_space=rigid_modes(mesh))


def test_voxels_with_dropped_zeros_and_rollers():
    A = entry("bone", 22, 22, 22).build().A
    A.data[np.abs(A.data) < 1e-12] = 0
    A.eliminate_zeros()
    is_free = (np.arange(A.shape[0]) % 3 != 2) | (np.arange(A.shape[0]) < 0.98 * A.shape[0])
    solves(A[is_free][:, is_free], 40, "voxel_multigrid")


def test_a_hierarchical_basis_is_not_taken_for_a_plate():
    solves(SUITED["p_multigrid"](), 25, "p_multigrid")
    assert "second order" in str(fns.Solver(SUITED["p_multigrid"]()).explain())


@pytest.mark.parametrize("stacked", [False, True])
def test_pressure_first(stacked):
    A = entry("reservoir", 4, 30, 30).build().A
    order = np.arange(A.shape[0]).reshape(-1, 2).T[::-1].ravel() if stacked else slice(None)
    solves(A[order][:, order], 30, "pressure_first")


@pytest.mark.parametrize(
    "hints",
    [
        {"gradient": np.eye(3)},
        {"gradient": np.zeros((4, 2))},
        {"near_null_space": [1, np.nan, 1, 1]},
        {"near_null_space": np.ones((4, 40))},
        {"near_null_space": "rigid"},
        {"gradient": np.ones(4)},
    ],
)
def test_bad_hints_are_refused(hints):
    with pytest.raises(ValueError, match=next(iter(hints))):
        fns.Solver(np.eye(4), **hints)


@pytest.mark.parametrize(
    ("method", "build"),
    [
        ("saddle_point", lambda: mac(10, 7, 7, 7)[:-1, :-1]),
        ("curl_curl", lambda: maxwell.survey((9, 9, 9), np.random.default_rng(0))[0] + 1e-3j * sp.eye_array(1728)),
        ("curl_curl", lambda: maxwell.waveguide((12, 12, 12), 4, 0.6)[0]),
        ("waveguide_modes", lambda: maxwell.waveguide((14, 12, 12), 4, 0.6)[0]),
    ],
)
def test_gradients_agree_with_finite_differences(method, build):
    A = sp.coo_array(build())
    b, seen, change = noise(A.shape[0]), noise(A.shape[0], seed=1), noise(A.nnz, seed=2) * A.data
    step = torch.zeros((), dtype=torch.float64, requires_grad=True)
    values = torch.from_numpy(A.data) + step * torch.from_numpy(change)
    matrix = torch.sparse_coo_tensor(np.array(A.coords), values, A.shape, check_invariants=True)
    (fns.solve(matrix, torch.from_numpy(b), method=method, rtol=1e-10).x.real @ torch.from_numpy(seen)).backward()
    high, low = (direct(sp.coo_array((A.data + h * change, A.coords)), b).real @ seen for h in (1e-8, -1e-8))
    assert error(step.grad.numpy(), (high - low) / 2e-8) < 1e-4
