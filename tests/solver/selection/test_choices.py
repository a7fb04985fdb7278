"""Which method "auto" runs first on generated systems of every kind. A change to the selection shows here."""

import pytest
from systems import SUITED, hints_for

import fns
from fns.gallery.problems import entry

# The family in the gallery, the grid, and the method.
GALLERY = [
    ("Poisson", (255, 255), "fast_diagonalisation"),
    ("Poisson", (31, 31, 31), "fast_diagonalisation"),
    ("aligned anisotropy ξ=1e-6", (255, 255), "fast_diagonalisation"),
    ("rotated anisotropy", (255, 255), "capacitance_matrix"),
    ("convection ε=1e-6", (255, 255), "capacitance_matrix"),
    ("Helmholtz κh=500/1024", (255, 255), "fast_transform"),
    ("log-normal σ=1", (255, 255), "cell_centred_multigrid"),
    ("log-normal σ=2", (511, 511), "learned_cell_centred_multigrid"),
    ("jumps", (255, 255), "cell_centred_multigrid"),
    ("variable anisotropy", (127, 127), "galerkin_multigrid"),
    ("recirculating ε=1e-2", (127, 127), "upwind_multigrid"),
    ("recirculating ε=1e-4", (127, 127), "upwind_multigrid"),
    ("heterogeneous Helmholtz", (63, 63), "factored_band"),
    ("heterogeneous Helmholtz", (511, 511), "factored_band"),
    ("heterogeneous Helmholtz", (31, 31, 31), "learned_standing_waves"),
    ("waves, strong layering", (255, 255), "factored_band"),
    ("waves, variable density", (255, 255), "factored_band"),
    ("waves, variable density", (63, 63, 63), "fast_diagonalisation"),
    ("waves, lens design", (511, 511), "factored_band"),
    ("waves, lens design", (23, 23, 23), "learned_standing_waves"),
    ("stretched, with a body", (64, 64, 64), "fast_diagonalisation"),
    ("polar", (128, 128), "fast_diagonalisation"),
    ("periodic log-normal", (128, 128), "cell_centred_multigrid"),
    ("porous", (128, 128), "aggregation_amg"),
    ("porous", (32, 32, 32), "aggregation_amg"),
    ("two reacting species", (128, 128), "aggregation_amg"),
    ("elasticity", (64, 64), "nodal_amg"),
    ("topology optimisation", (64, 64), "nodal_amg"),
    ("waveguide", (256, 256), "fast_diagonalisation"),
    ("photonic design region", (256, 256), "factored_band"),
    ("photonic design, whole grid", (256, 256), "factored_band"),
    ("Stokes, sinkers ×10", (16, 16, 16), "saddle_point"),
    ("Stokes, sinkers ×1000", (24, 24, 24), "saddle_point"),
    ("Maxwell, survey", (20, 20, 20), "curl_curl"),
    ("Maxwell, silicon wire", (20, 20, 20), "curl_curl"),
    ("solid", (10, 10, 10), "voxel_multigrid"),
    ("reservoir", (3, 40, 40), "pressure_first"),
    ("heat, linear tetrahedra", (20, 20, 20), "classical_amg"),
    ("heat, quadratic triangles", (200, 200), "classical_amg"),
]
# "auto" runs the method that a system of `SUITED` was made for, except on these.
ANOTHER_IS_FIRST = {
    "classical_amg": "aggregation_amg",
    "fast_transform": "fast_diagonalisation",
    "gauss_seidel": "aggregation_amg",
    "learned_standing_waves": "factored_band",
    "learned_windows": "cell_centred_multigrid",
    "mean_symbol": "cell_centred_multigrid",
    "patch": "factored_band",
    "smoothed_aggregation": "aggregation_amg",
    "sparse_lu": "saddle_point",
    "standing_waves": "learned_standing_waves",
    "waveguide_modes": "curl_curl",
}


def first_method(A, **options):
    return fns.Solver(A, **options).explain().rows[0].method


@pytest.mark.parametrize(("family", "grid", "method"), GALLERY, ids=[f"{row[0]} {row[1]}" for row in GALLERY])
def test_choice_on_the_gallery(family, grid, method, two_threads):
    assert first_method(entry(family, *grid).build().A) == method


@pytest.mark.parametrize("name", SUITED)
def test_choice_on_the_system_made_for_each_method(name, two_threads):
    assert first_method(SUITED[name](), **hints_for(name)) == ANOTHER_IS_FIRST.get(name, name)
