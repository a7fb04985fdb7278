"""Discretisations against scikit-fem, SciPy assembly and manufactured solutions."""

import numpy as np
import pytest
import scipy.sparse as sp
import scipy.sparse.linalg
import skfem
from numpy import cos, exp, pi, sin
from skfem.helpers import ddot, div, sym_grad
from systems import diffusion, kron_sum, laplacian, noise, second_difference

import fns
from fns.equations import build_equation
from fns.equations.assembly import bilinear_elements, convection_diffusion, finite_volumes
from fns.equations.base import Case, stream
from fns.equations.elasticity import clamped_plate


@pytest.mark.parametrize("angle", [0.0, 0.3, noise(6, 6)], ids=["aligned", "rotated", "per cell"])
def test_bilinear_elements_match_scikit_fem(angle):
    n, xi = 6, 0.01
    mesh = skfem.MeshQuad.init_tensor(*[np.linspace(0, 1, n + 1)] * 2)

    @skfem.BilinearForm
    def form(u, v, w):
        theta = np.broadcast_to(angle, (n, n))[(w.x[1] * n).astype(int), (w.x[0] * n).astype(int)]
        along = [cos(theta) * g[0] + sin(theta) * g[1] for g in (u.grad, v.grad)]
        across = [cos(theta) * g[1] - sin(theta) * g[0] for g in (u.grad, v.grad)]
        return along[0] * along[1] + xi * across[0] * across[1]

    inner = np.lexsort(mesh.p).reshape(n + 1, n + 1)[1:-1, 1:-1].ravel()
    expected = form.assemble(skfem.Basis(mesh, skfem.ElementQuad1()))[inner][:, inner]
    np.testing.assert_allclose(bilinear_elements(n, xi, angle).tocsr().toarray(), expected.toarray(), atol=1e-13)


def test_difference_schemes_match_kronecker_products():
    n, a = 8, np.exp(noise(4, 5, 3))
    first = sp.diags_array([-1.0, 1.0], offsets=[-1, 1], shape=(n - 1, n - 1)) * n / 2
    helmholtz = build_equation({"name": "helmholtz"}).test_system(Case("", n, {"kappa": 5}), 0)[0]
    for ours, expected in [
        (finite_volumes(a), diffusion(a)),
        (
            convection_diffusion(n, 0.1, (1, 1), "central"),
            kron_sum([0.1 * n**2 * second_difference(n - 1) + first] * 2),
        ),
        (helmholtz, n**2 * laplacian((n - 1, n - 1)) - 25 * sp.eye_array((n - 1) ** 2)),
    ]:
        np.testing.assert_allclose(ours.tocsr().toarray(), expected.toarray(), atol=1e-12)


def test_the_plate_matches_scikit_fem():
    n, moduli = 4, np.exp(noise(4, 4))
    mesh = skfem.MeshQuad.init_tensor(*[np.arange(n + 1.0)] * 2)

    @skfem.BilinearForm
    def form(u, v, w):
        stiffness = moduli[w.x[0].astype(int), w.x[1].astype(int)] / (1 - 0.3**2)
        return stiffness * (0.7 * ddot(sym_grad(u), sym_grad(v)) + 0.3 * div(u) * div(v))

    basis = skfem.Basis(mesh, skfem.ElementVector(skfem.ElementQuad1()))
    free = basis.nodal_dofs.T[np.lexsort(mesh.p[::-1]).reshape(n + 1, n + 1)[:, 1:]].ravel()
    np.testing.assert_allclose(
        clamped_plate(moduli)[0].toarray(), form.assemble(basis)[free][:, free].toarray(), atol=1e-12
    )


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("kind", ["rough", "stretched", "masked", "periodic", "sides"])
def test_mixed_diffusion_is_definite_and_conserves_inside(kind, dim):
    A = build_equation({"name": "diffusion_mixed", "dim": dim}).test_system(Case("", 8, {"kind": kind}), 0)[0]
    dense = A.tocsr().toarray()
    sums = (dense.sum(1) * ((dense != 0).sum(1) > 1)).reshape(A.grid)[(slice(1, -1),) * dim]
    assert np.allclose(dense, dense.T) and np.linalg.eigvalsh(dense)[0] > 1e-8 and np.allclose(sums, 0)
    assert any(A.periodic) == (kind == "periodic")


def test_convection_right_hand_side_carries_the_boundary_values():
    A, f = build_equation({"name": "convection_diffusion"}).test_system(Case("", 16, {"epsilon": 0.1}), 0)
    u = scipy.sparse.linalg.spsolve(A.tocsr(), f.numpy().ravel()).reshape(15, 15)
    full = np.pad(np.pad(u, (1, 0)), (0, 1), constant_values=1)
    stencil = 0.1 * 256 * (4 * u - full[2:, 1:-1] - full[:-2, 1:-1] - full[1:-1, 2:] - full[1:-1, :-2])
    np.testing.assert_allclose(
        stencil + 8 * (full[2:, 1:-1] - full[:-2, 1:-1] + full[1:-1, 2:] - full[1:-1, :-2]), 0, atol=1e-11
    )


C, S = cos(0.3 * pi), sin(0.3 * pi)


@pytest.mark.parametrize(
    ("name", "parameters", "scaled_by_area", "source"),
    [
        ("poisson", {}, True, lambda u, x, y: 2 * pi**2 * u),
        ("anisotropy", {"xi": 0.1}, True, lambda u, x, y: 1.1 * pi**2 * u),
        (
            "anisotropy_rotated",
            {"theta": 0.3},
            True,
            lambda u, x, y: pi**2 * ((1 + 1e-6) * u - 2 * (1 - 1e-6) * C * S * cos(pi * x) * cos(pi * y)),
        ),
        ("convection_diffusion", {"epsilon": 0.1}, False, lambda u, x, y: 0.2 * pi**2 * u + pi * sin(pi * (x + y))),
        ("helmholtz", {"kappa": 3}, False, lambda u, x, y: (2 * pi**2 - 9) * u),
    ],
)
def test_equations_are_second_order(name, parameters, scaled_by_area, source):
    def error(n):
        A = build_equation({"name": name}).operator(n, stream("test"), parameters)
        y, x = np.meshgrid(*[np.arange(1, n) / n] * 2, indexing="ij")
        u = sin(pi * x) * sin(pi * y)
        return np.abs(fns.solve(A.tocsr(), source(u, x, y) / n ** (2 * scaled_by_area), rtol=1e-10).x - u).max()

    assert 3.6 < error(32) / error(64) < 4.4


def exact(x, y):
    return exp(x) * sin(y + 0.3)


def along_y(x, y):
    return exp(x) * cos(y + 0.3)


PROBLEMS = {
    "tensor": {"alpha": [[2, 0.5], [0.5, 1]], "f": lambda x, y: -exact(x, y) - along_y(x, y), "boundary": exact},
    "variable": {
        "epsilon": 0.5,
        "alpha": lambda x, y: 1 + x,
        "beta": (lambda x, y: x, 2),
        "gamma": 1j,
        "f": lambda x, y: (0.5 + x + 1j) * exact(x, y) + 2 * along_y(x, y),
        "boundary": exact,
    },
    "sides": {
        "boundary": {
            "x-": exact,
            "x+": ("neumann", exact),
            "y-": ("robin", 2, 1, lambda x, y: 2 * exact(x, y) - along_y(x, y)),
            "y+": exact,
        }
    },
    "periodic": {
        "box": [(0, 1), (0, 2 * pi)],
        "boundary": {"x-": exact, "x+": exact, "y-": "periodic", "y+": "periodic"},
    },
    "upwind": {"beta": (1, 0), "f": exact, "boundary": exact, "scheme": "upwind"},
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_solve_pde_has_the_order_of_its_scheme(name):
    def error(n):
        height = PROBLEMS[name].get("box", [(0, 1)])[-1][1]
        x, y = np.meshgrid((np.arange(n) + 0.5) / n, height * (np.arange(2 * n) + 0.5) / (2 * n), indexing="ij")
        return np.sqrt(np.mean(np.abs(fns.solve_pde((n, 2 * n), rtol=1e-11, **PROBLEMS[name]).x - exact(x, y)) ** 2))

    assert error(24) / error(48) == pytest.approx(2 if name == "upwind" else 4, rel=0.2)


@pytest.mark.parametrize("grid", [(9,), (4, 5, 6)])
def test_solve_pde_is_exact_for_linear_solutions(grid):
    u = fns.solve_pde(grid, alpha=np.full(grid, 3.0), boundary=lambda x, *rest: 1 + x, rtol=1e-12).x
    np.testing.assert_allclose(u.T, np.broadcast_to(1 + (np.arange(grid[0]) + 0.5) / grid[0], grid[::-1]), atol=1e-9)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"boundary": {"left": 1}}, "keys of boundary"),
        ({"boundary": {"x-": "periodic"}}, "both sides"),
        ({"boundary": "neumann"}, "must be a value"),
        ({"f": np.ones((3, 3))}, "f has shape"),
        ({"beta": [1]}, "one component"),
        ({"gamma": np.nan}, "NaN"),
    ],
)
def test_solve_pde_names_bad_input(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        fns.solve_pde((8, 8), **arguments)


def test_splits_are_seeded_and_separate():
    draws = [stream(split, 0, 1).uniform() for split in ("train", "validation", "test", "train")]
    assert draws[0] == draws[3] and len(set(draws)) == 3


def test_the_wave_tests_do_not_depend_on_what_training_draws():
    plain, varied = (build_equation({"name": "helmholtz_heterogeneous", "varied": share}) for share in (0.0, 1.0))
    assert plain.cases() == varied.cases() and not plain.cases()[0].parameters
