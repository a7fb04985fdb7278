"""Each detector finds its structure in a system that has it, and nothing in those that do not."""

import functools

import numpy as np
import pytest
import scipy.sparse as sp
import skfem
from scipy.sparse import csgraph
from systems import SUITED, cube, elasticity, laplacian, nedelec, smooth_speed, waves

from fns.kernels.sparse import breadth_first, parts
from fns.structure.facts import Facts
from fns.structure.layout import read_operator
from fns.structure.pml import find_layers
from fns.structure.reservoir import find_cells
from fns.structure.voxels import find_voxel_places
from fns.structure.waveguide import find_waveguide

SYSTEMS = {
    **{name: SUITED[name] for name in ("aggregation_amg", "bordered", "curl_curl", "nodal_amg", "p_multigrid")},
    **{name: SUITED[name] for name in ("pressure_first", "saddle_point", "learned_standing_waves", "upwind_multigrid")},
    "plate": lambda: laplacian((40, 40)) @ laplacian((40, 40)),
    "edges": lambda: nedelec(9)[0],
    "closed": lambda: laplacian((20, 30), "neumann"),
}
# What each detector answers to, among those.
DETECTORS = {
    "constraints": (lambda facts: facts.constraints, {"bordered"}),
    "saddle point": (lambda facts: facts.saddle_point, {"saddle_point"}),
    "Yee grid": (lambda facts: facts.yee_grid, {"curl_curl"}),
    "hierarchical basis": (lambda facts: facts.constant, {"p_multigrid"}),
    "reservoir": (find_cells, {"pressure_first"}),
    "open waves": (lambda facts: facts.open_waves or None, {"learned_standing_waves"}),
    "fourth order": (lambda facts: (facts.symmetric and facts.elliptic and facts.fourth_order) or None, {"plate"}),
    "components": (lambda facts: facts.points if facts.symmetric and facts.elliptic else None, {"nodal_amg"}),
}


@functools.cache
def facts_of(name):
    return Facts(read_operator(SYSTEMS[name]()))


@pytest.mark.parametrize("name", DETECTORS)
def test_a_detector_answers_only_to_its_structure(name):
    detect, expected = DETECTORS[name]
    assert {system for system in SYSTEMS if detect(facts_of(system)) is not None} == expected


def test_a_closed_box_is_one_floating_region_and_a_held_one_is_none():
    assert len(facts_of("closed").constant_null_space.anchors) == 1 and facts_of("plate").constant_null_space is None


def test_components_follow_any_numbering():
    A = sp.csr_array(SUITED["nodal_amg"]())
    order = np.random.default_rng(0).permutation(A.shape[0] // 2).repeat(2) * 2 + np.tile([0, 1], A.shape[0] // 2)
    points = Facts(read_operator(A[order][:, order])).points
    assert np.array_equal(points.component, order % 2) and np.array_equal(points.point[::2], points.point[1::2])


def test_voxel_places_are_the_nodes_of_the_mesh():
    mesh = cube(skfem.MeshHex, 7)
    facts = Facts(read_operator(elasticity(mesh, skfem.ElementHex1())[0]))
    places, nodes = find_voxel_places(facts.A.sparse.matrix, facts.points), 6 * mesh.p.T[mesh.p[0] > 0]
    np.testing.assert_allclose(places[::3] - places[0], nodes - nodes[0], atol=1e-9)
    facts = Facts(read_operator(elasticity(cube(skfem.MeshTet, 7), skfem.ElementTetP1())[0]))
    assert find_voxel_places(facts.A.sparse.matrix, facts.points) is None


def test_a_pml_has_its_widths_and_a_sponge_has_none():
    speed = smooth_speed((70, 80))
    widths, _ = find_layers(read_operator(waves(speed, matched=True, free_surface=True)))
    assert widths[0][0] == 0 and all(13 <= width <= 16 for width in (widths[0][1], *widths[1]))
    assert find_layers(read_operator(waves(speed))) is None


def test_a_waveguide_runs_along_one_axis():
    guide = find_waveguide(Facts(read_operator(SUITED["waveguide_modes"]())).yee_grid)
    assert guide.share < 0.02 and len(guide.across.edges) in (13, 14)


def test_units_do_not_decide_whether_pivots_stay_on_the_diagonal():
    A = sp.csr_array(elasticity(skfem.MeshTri().refined(4), skfem.ElementTriP1())[0])
    units = sp.diags_array(np.where(np.arange(A.shape[0]) % 2, 1e-4, 1.0))
    indefinite = A - sp.diags_array(0.9999 * A.diagonal())
    assert Facts(read_operator(units @ A @ units)).pivots_on_diagonal
    assert not Facts(read_operator(indefinite)).pivots_on_diagonal


def shuffled_facts(A):
    order = np.random.default_rng(0).permutation(A.shape[0])
    return Facts(read_operator(sp.csr_array(A)[order][:, order]))


@pytest.mark.parametrize(("nodes", "is_planar"), [((70, 14, 14), False), ((70, 70, 4), True)], ids=["beam", "slab"])
def test_a_beam_is_not_planar_and_a_slab_is(nodes, is_planar):
    mesh = skfem.MeshHex.init_tensor(*(np.arange(float(n)) for n in nodes))
    corners = sp.csr_array((np.ones(mesh.t.size), (mesh.t.ravel(), np.tile(np.arange(mesh.nelements), 8))))
    facts = shuffled_facts(corners @ corners.T)
    assert 4 < facts.front / mesh.nvertices**0.5 < 8, "the width of the front alone must not decide"
    assert facts.planar == is_planar


@pytest.mark.parametrize("seed", range(5))
def test_the_search_counts_the_fronts_that_scipy_finds(seed):
    links = sp.random_array((200, 200), density=0.006, rng=np.random.default_rng(seed))
    graph, expected = sp.csr_array(links + links.T + sp.eye_array(200)), np.zeros(200, int)
    for root in np.unique(csgraph.connected_components(graph)[1], return_index=True)[1]:
        distances = csgraph.shortest_path(graph, unweighted=True, indices=root)
        expected = np.maximum(expected, np.bincount(distances[np.isfinite(distances)].astype(int), minlength=200))
    assert breadth_first(parts(graph), 200).fronts.tolist() == expected[expected > 0].tolist()
