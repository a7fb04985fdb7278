"""`coordinates=` on scikit-fem's solids, saddle points and edge elements, and quadratic elements without it."""

import functools
import pickle

import numpy as np
import pytest
import scipy.sparse as sp
import skfem
from hypothesis import given
from hypothesis import strategies as st
from skfem.helpers import div
from skfem.models.elasticity import linear_elasticity
from systems import direct, error, laplacian, nedelec, noise

import fns
from fns.structure.coordinates import components_at, rigid_body_modes
from fns.structure.facts import Facts
from fns.structure.layout import read_operator
from fns.structure.quadratic import find_linear_elements


@functools.cache
def beam(order, length=24):
    """A slender beam of uneven tetrahedra: its basis, its stiffness, and the unknowns that are not clamped."""
    mesh = skfem.MeshTet.init_tensor(np.arange(length + 1.0), *[np.arange(6.0 - order)] * 2)
    mesh = skfem.MeshTet(mesh.p + 0.1 * noise(*mesh.p.shape) * (mesh.p[0] > 0), mesh.t)
    element = skfem.ElementVector(skfem.ElementTetP2() if order == 2 else skfem.ElementTetP1())
    basis = skfem.Basis(mesh, element, intorder=2)
    return basis, sp.csr_array(linear_elasticity(1.5, 1.0).assemble(basis)), np.flatnonzero(basis.doflocs[0] > 0)


def test_every_way_to_give_the_nodes_beats_none():
    basis, K, free = beam(1, 120)
    A, places, b = K[free][:, free], basis.doflocs.T[free], np.ones(len(free))
    stacked, expected = np.arange(len(free)).reshape(-1, 3).T.ravel(), direct(A, b)
    without = fns.solve(A, b, fallback=False).iterations
    for order, coordinates in ((slice(None), places), (slice(None), places[::3]), (stacked, places[::3])):
        result = fns.solve(A[order][:, order], b, coordinates=coordinates, fallback=False)
        assert result.method.startswith("smoothed_aggregation") and result.iterations < min(without, 40)
        assert error(result.x, expected[order]) < 1e-6


def test_clamped_nodes_may_stay_as_identity_rows_and_the_hint_is_pickled():
    basis, K, free = beam(1, 120)
    A, b = skfem.enforce(sp.csr_matrix(K), np.ones(basis.N), I=free)
    solver = pickle.loads(pickle.dumps(fns.Solver(A, coordinates=basis.mesh.p.T, fallback=False)))
    result = solver.solve(b)
    assert result.method.startswith("smoothed_aggregation") and error(result.x, direct(A, b)) < 1e-6


@given(st.integers(0, 999))
def test_rigid_body_modes_cost_no_energy_in_any_numbering_of_the_nodes(seed):
    basis, K, _ = beam(1)
    order = (3 * np.random.default_rng(seed).permutation(basis.N // 3)[:, None] + np.arange(3)).ravel()
    positions = basis.doflocs.T[order] + 1e3 * seed
    modes = rigid_body_modes(positions, components_at(positions, None))
    assert np.linalg.matrix_rank(modes) == 6 and np.abs(K[order][:, order] @ modes).max() < 1e-7


def test_a_shell_turns_with_its_rotations():
    positions = noise(20, 3).repeat(6, 0)
    for mode in rigid_body_modes(positions, components_at(positions, None)).T:
        moves, turns = np.split(mode.reshape(20, 6), 2, 1)
        np.testing.assert_allclose(moves - moves[0], np.cross(turns, positions[::6] - positions[0]), atol=1e-12)


def test_quadratic_elements_coarsen_to_the_linear_ones():
    basis, K, free = beam(2)
    linear = find_linear_elements(K, Facts(read_operator(K)).points)
    field = (basis.doflocs.T @ noise(3, 3))[np.arange(basis.N), np.arange(basis.N) % 3]
    assert np.mean(np.abs(linear.prolongation @ field[linear.kept] - field) < 1e-9) > 0.99
    np.testing.assert_array_equal(linear.kept, np.sort(basis.nodal_dofs.ravel()))
    A, b = K[free][:, free], np.ones(len(free))
    result = fns.solve(A, b, fallback=False)
    assert result.method.startswith("p_multigrid") and result.iterations < 45 and error(result.x, direct(A, b)) < 1e-6
    assert find_linear_elements(beam(1)[1], Facts(read_operator(beam(1)[1])).points) is None


def test_the_velocities_of_a_saddle_point_get_the_hint():
    basis, K, free = beam(1, 60)
    pressure = basis.with_element(skfem.ElementTetP1())
    B = skfem.BilinearForm(lambda u, q, _: div(u) * q).assemble(basis, pressure)[:, free]
    mass = skfem.BilinearForm(lambda p, q, _: p * q).assemble(pressure)
    A = sp.block_array([[K[free][:, free], B.T], [B, -mass]], format="csr")
    result = fns.solve(A, np.ones(A.shape[0]), coordinates=basis.doflocs.T[free][::3], fallback=False)
    assert "velocity by smoothed aggregation" in result.method


def test_with_a_gradient_they_span_the_auxiliary_space():
    A, G, nodes = nedelec(8)
    b = noise(A.shape[0])
    result = fns.solve(A, b, gradient=G, coordinates=nodes, fallback=False)
    assert "3 nodal fields" in result.method and error(result.x, direct(A, b)) < 1e-4
    assert result.iterations <= fns.solve(A, b, gradient=G, fallback=False).iterations


@pytest.mark.parametrize(
    ("coordinates", "cause"),
    [
        (np.ones((2, 100)), "transpose it"),
        (np.ones(100), "one row per node"),
        (np.full((100, 2), np.nan), "NaN"),
        (np.ones((99, 2)), "has 99 rows, but A has 100"),
        (np.ones((100, 2), complex), "real numbers"),
    ],
)
def test_bad_coordinates_are_named(coordinates, cause):
    with pytest.raises(ValueError, match=cause):
        fns.solve(laplacian((10, 10)), np.ones(100), coordinates=coordinates)


def test_stored_zeros_do_not_reach_the_cycle():
    A = sp.csr_array(beam(1, 60)[1] + sp.eye_array(beam(1, 60)[0].N))
    A.data[np.abs(A.data) < np.median(np.abs(A.data))] = 0
    A.setdiag(A.diagonal() + 5)
    lean = sp.csr_array(A, copy=True)
    lean.eliminate_zeros()
    works = [fns.Solver(matrix, method="classical_amg")._system.plan.first()[1].work for matrix in (A, lean)]
    assert lean.nnz < 0.6 * A.nnz and works[0].streamed == pytest.approx(works[1].streamed, rel=0.02)
