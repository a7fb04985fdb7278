"""`fns.solve` on the operators and vectors that users bring."""

import itertools
import subprocess
import sys

import numpy as np
import pyamg
import pytest
import scipy.sparse as sp
import scipy.sparse.linalg as spla
import skfem
import torch
from hypothesis import given
from hypothesis import strategies as st
from skfem.models import laplace, mass
from systems import diffusion, kron_sum, laplacian, noise, residual, second_difference

import fns

A0, B0 = laplacian((9, 13)), noise(117)


def solves(A, grid=None, most=None, **options):
    b = noise(A.shape[0])
    solver = fns.Solver(A, fallback=False, **options)
    result = solver.solve(b, rtol=1e-9)
    assert residual(A, result.x, b) <= 1e-9
    assert len(result.residuals) == result.iterations + 1 and result.residuals[0] == 1
    assert grid is None or solver.grid == grid
    assert most is None or result.iterations <= most, result
    return result


def messy_csr():
    """Unsorted, every entry split in two, explicit zeros far from the diagonal, 64-bit indices."""
    coo = A0.tocoo()
    rows = np.r_[coo.row, coo.row, 0, 50]
    order = np.lexsort((noise(len(rows)), rows))
    data, columns = np.r_[coo.data / 4, 3 * coo.data / 4, 0, 0][order], np.r_[coo.col, coo.col, 99, 3][order]
    return sp.csr_array((data, columns.astype(np.int64), np.r_[0, np.bincount(rows).cumsum()].astype(np.int64)))


FORMS = {
    **{
        f"{name}_{kind}": getattr(sp, f"{name}_{kind}")
        for name in ("csr", "csc", "coo", "dia", "lil", "dok", "bsr")
        for kind in ("array", "matrix")
    },
    **{name: (lambda A, name=name: A.astype(name)) for name in ("int8", "int64", "float32", "complex64", "complex128")},
    "messy": lambda A: messy_csr(),
    "dense": lambda A: A.toarray(),
    "lists": lambda A: A.toarray().tolist(),
    "torch dense": lambda A: torch.tensor(A.toarray()),
    "torch coo": lambda A: torch.tensor(A.toarray()).to_sparse(),
    "torch csr": lambda A: torch.tensor(A.toarray()).to_sparse_csr(),
    "torch csc": lambda A: torch.tensor(A.toarray()).float().to_sparse_csc(),
    "stencil": lambda A: fns.Stencil({(0, 0): 4, (0, 1): -1, (0, -1): -1, (1, 0): -1, (-1, 0): -1}, (9, 13)),
}


@pytest.mark.filterwarnings("ignore:Sparse CS")
@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_a_matches_the_direct_solve(form):
    result = fns.solve(FORMS[form](A0), B0)
    np.testing.assert_allclose(result.x, spla.spsolve(A0, B0), atol=1e-10)
    assert result.iterations == 1


@pytest.mark.parametrize("shape", [(117,), (117, 1), (117, 3), (9, 13)])
@pytest.mark.parametrize("kind", [np.array, torch.tensor, np.ndarray.tolist])
@pytest.mark.parametrize("unit", [1, 1 - 2j])
def test_x_has_the_kind_and_shape_of_b(shape, kind, unit):
    values = noise(*shape) * unit
    x = fns.solve(A0, kind(values)).x
    assert type(x) is type(kind(values)) and np.shape(x) == shape
    assert residual(A0, x.numpy() if kind is torch.tensor else x, values) < 1e-12


@pytest.mark.parametrize("grid", [(50,), (12, 31), (2, 40), (7, 5, 9), (6, 6, 3)])
@pytest.mark.parametrize(
    "side", ["dirichlet", "neumann", "wall", "periodic", "wall-neumann", "neumann-wall", "robin", "dirichlet-neumann"]
)
def test_sides(grid, side):
    exact = "robin" not in side and "dirichlet-" not in side and min(grid) > 3
    solves(laplacian(grid, side) + 0.01 * sp.eye_array(np.prod(grid)), most=1 if exact else 25)


def fourth_order(n):
    return sp.diags_array([1.0, -16, 30, -16, 1], offsets=range(-2, 3), shape=(n, n)) / 12


def upwind(n, speed):
    return second_difference(n) + speed * sp.diags_array([-1.0, 1.0], offsets=[-1, 0], shape=(n, n))


def with_identity_rows(A, fixed, keep_columns):
    free = sp.diags_array(1.0 * ~fixed.ravel())
    return sp.csr_array((free @ A if keep_columns else free @ A @ free) + sp.diags_array(1.0 * fixed.ravel()))


RIM = ~np.pad(np.ones((28, 38), bool), 1)
HOLES = RIM | (np.hypot(*np.ogrid[-15:15, -20:20]) < 7)
OPERATORS = {
    "fourth order": (lambda: kron_sum([fourth_order(30), fourth_order(41)]), (30, 41), 2),
    "27 points": (lambda: pyamg.gallery.poisson((9, 10, 11), type="FE", format="csr"), (9, 10, 11), 1),
    "3D convection": (lambda: kron_sum([upwind(n, 3.0) for n in (30, 31, 32)]), (30, 31, 32), 15),
    "periodic and not": (lambda: kron_sum([upwind(20, 2.0), second_difference(33, "periodic")]), (20, 33), 2),
    "negative diagonal": (lambda: -diffusion(np.exp(noise(30, 40))), (30, 40), 20),
    "variable 1D": (lambda: diffusion(np.exp(noise(300))), (300,), 20),
    "variable 3D": (lambda: diffusion(np.exp(noise(9, 12, 14))), (9, 12, 14), 20),
    "identity rim": (lambda: with_identity_rows(1e4 * laplacian((30, 40)), RIM, True), (30, 40), 1),
    "inactive cells": (lambda: with_identity_rows(-laplacian((30, 40)), HOLES, False), (30, 40), 20),
    "penalty": (lambda: laplacian((30, 40)) + sp.diags_array(1e30 * RIM.ravel()), (30, 40), 3),
    "pinned Neumann": (
        lambda: with_identity_rows(laplacian((30, 40), "neumann"), np.arange(1200) == 0, True),
        (30, 40),
        25,
    ),
    "scaled rows": (lambda: sp.diags_array(np.exp(noise(1200))) @ laplacian((30, 40)), (30, 40), 8),
    "rows of either sign": (
        lambda: sp.diags_array(np.sign(noise(1200))) @ diffusion(np.exp(noise(30, 40))),
        (30, 40),
        20,
    ),
    "indefinite variable": (lambda: laplacian((25, 25)) - sp.diags_array(0.4 + 0.05 * noise(625)), (25, 25), 200),
    "zero diagonal": (lambda: laplacian((10, 13)) - 4 * sp.eye_array(130), (10, 13), 1),
    "two species": (
        lambda: sp.kron(laplacian((12, 15)), np.diag([1, 3])) + sp.kron(sp.eye_array(180), [[1, -2], [2, 1]]),
        None,
        60,
    ),
    "diagonal": (lambda: sp.diags_array(np.arange(1.0, 20)), (19,), 2),
    "one unknown": (lambda: sp.csr_array([[2.0]]), (1,), 1),
    "small dense": (lambda: sp.csr_array(noise(6, 6)), None, 12),
}


@pytest.mark.parametrize("name", OPERATORS)
def test_kinds_of_operator(name):
    build, grid, most = OPERATORS[name]
    solves(build(), grid, most)
    solves(build(), grid, model="analytic")


@pytest.mark.parametrize("grid", [(100, 37), (257, 509)])
def test_pyamg_gallery(grid):
    solves(pyamg.gallery.poisson(grid, format="csr"), grid, 1)
    for kind in ("FE", "FD"):
        stencil = pyamg.gallery.diffusion_stencil_2d(epsilon=1e-3, theta=np.pi / 5, type=kind)
        solves(pyamg.gallery.stencil_grid(stencil, grid, format="csr"), grid, 2)


@pytest.mark.parametrize("grid", [(100, 37), (257, 509)])
@pytest.mark.parametrize(
    ("mesh", "element"), [(skfem.MeshQuad, skfem.ElementQuad1), (skfem.MeshTri, skfem.ElementTriP1)]
)
def test_scikit_fem(grid, mesh, element):
    for grading in (1, 1.5) if grid[0] == 100 else (1,):
        basis = skfem.Basis(mesh.init_tensor(*(np.linspace(0, 1, n) ** grading for n in grid)), element())
        K = laplace.assemble(basis)
        solves(skfem.condense(K, D=basis.get_dofs(), expand=False), (grid[0] - 2, grid[1] - 2), 60)
        solves(skfem.enforce(K, D=basis.get_dofs()), grid, 60)
        solves(K + 10 * mass.assemble(basis), grid, 60)


@given(
    st.lists(st.integers(1, 8), min_size=1, max_size=3).map(tuple),
    st.booleans(),
    st.booleans(),
    st.sampled_from(["float32", "float64", "complex64", "complex128"]),
    st.floats(0.3, 2),
    st.integers(0, 999),
)
def test_random_stencils_agree_with_a_dense_solve(grid, varies, periodic, dtype, dominance, seed):
    rng = np.random.default_rng(seed)
    shape, phase = grid if varies else (), 1j if "complex" in dtype else 0
    offsets = [o for o in itertools.product((-1, 0, 1), repeat=len(grid)) if rng.uniform() < 0.7]
    entries = {o: rng.standard_normal(shape) + phase * rng.standard_normal(shape) for o in offsets}
    entries[(0,) * len(grid)] = rng.choice([-1, 1]) * (
        0.5 + dominance * sum(np.abs(value) for value in entries.values())
    )
    A = fns.Stencil(entries, grid, periodic).tocsr().astype(dtype)
    b = rng.standard_normal(A.shape[0])
    dense = A.toarray().astype(complex)
    expected = np.linalg.solve(dense, b)
    error = np.linalg.norm(fns.solve(A, b, rtol=1e-9).x - expected)
    assert error <= 2e-9 * np.linalg.cond(dense) * np.linalg.norm(expected)


@pytest.mark.parametrize("accelerate", ["none", "cg", "fgmres"])
def test_each_acceleration(accelerate):
    A, b = diffusion(np.exp(noise(30, 30))), noise(900)
    assert residual(A, fns.solve(A, b, accelerate=accelerate).x, b) <= 1e-6


@pytest.mark.parametrize(
    "A",
    [
        sp.csr_array(laplacian((9, 11)) * np.exp(np.add.outer(noise(99), noise(99)))),
        laplacian((9, 11)),
        diffusion(np.exp(2 * noise(14, 13))),
        with_identity_rows(laplacian((30, 40)), HOLES, False),
    ],
)
def test_preconditioner_is_fixed_and_positive_definite(A):
    M, b = fns.Solver(A).aspreconditioner(), noise(A.shape[0])
    dense = M @ np.eye(A.shape[0])
    np.testing.assert_allclose(dense, dense.T, atol=1e-10 * np.abs(dense).max())
    np.testing.assert_allclose(M @ (1j * b), 1j * dense @ b, atol=1e-9)
    assert np.linalg.eigvalsh(dense).min() > 0
    for method in (spla.cg, spla.gmres, spla.bicgstab):
        x, info = method(A, b, M=M, rtol=1e-8, maxiter=25)
        assert info == 0 and residual(A, x, b) < 1e-7


@pytest.mark.filterwarnings("ignore:Sparse")
@pytest.mark.parametrize(
    ("form", "unit"), [("csr", 1), *itertools.product(["stencil", "sparse", "dense"], [1, 1 + 0.2j])]
)
def test_gradients_in_b_and_the_coefficients(form, unit):
    pattern = laplacian((3, 4)).tocoo()
    indices = torch.tensor(np.stack([pattern.row, pattern.col]))

    def solution(values, b):
        if form == "stencil":
            A = fns.Stencil({(0, 0): 5 + values[:12].view(3, 4), (0, 1): values[12], (-1, 0): -1}, (3, 4))
        else:
            A = torch.sparse_coo_tensor(indices, torch.tensor(pattern.data) + values, (12, 12))
            A = A.to_dense() if form == "dense" else A.to_sparse_csr() if form == "csr" else A
        return fns.solve(A, b, rtol=1e-13).x

    inputs = (torch.tensor(unit * v, requires_grad=True) for v in (0.1 * noise(pattern.nnz), noise(12, 2)))
    assert torch.autograd.gradcheck(solution, tuple(inputs), fast_mode=True)


def test_repr_says_what_was_found_and_chosen():
    text = repr(fns.Solver(A0))
    assert all(word in text for word in ("(9, 13)", "constant 5-point", "symmetric", "banded"))


def test_import_leaves_out_the_training_stack():
    code = "import sys, fns; print(*{'lightning', 'hydra', 'wandb', 'matplotlib', 'omegaconf'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code]).strip() == b""
