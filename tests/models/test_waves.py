"""The wave models, on media and absorbing layers that are assembled with SciPy."""

import functools

import numpy as np
import pytest
import scipy.sparse as sp
import scipy.sparse.linalg as spla
import skfem
import torch
from hypothesis import given
from hypothesis import strategies as st
from skfem.helpers import dot
from systems import blobs, kron_sum, laplacian, noise, smooth_speed, waves

import fns
from fns.correctors.superseded.low_band import Band
from fns.equations.wave_media import designed_speed, matched_waves, varied_waves
from fns.models.model import Model
from fns.preconditioners.helmholtz.band_factors import factored
from fns.transforms import SeparableTransform

BAND_SIDES = ["wall", "neumann", "wall-neumann", "neumann-wall"]
SMOOTH = smooth_speed((90, 110))
BODY = np.hypot(*np.ogrid[-40:50, -60:50]) < 18


def unsymmetric(squared, strength, width, density=1.0):
    """-∇·(∇u/ρ) − κ²u/ρ with the layers as frequency-domain codes write them: unsymmetric, and wrapped round."""
    inverse, A = np.broadcast_to(1 / density, squared.shape).ravel(), 0
    for axis, n in enumerate(squared.shape):
        place = np.arange(0.5, n + 0.5, 0.5)
        shrink = 1 / (1 + 1j * strength * np.clip(1 - np.minimum(place, n - place) / width, 0, 1) ** 3)
        onward = sp.eye_array(n, k=1) + sp.eye_array(n, k=1 - n)
        step, mean, at_points, at_faces = (
            kron_sum([part if other == axis else sp.csr_array((m, m)) for other, m in enumerate(squared.shape)])
            for part in (
                onward - sp.eye_array(n),
                (onward + sp.eye_array(n)) / 2,
                *map(sp.diags_array, shrink.reshape(-1, 2).T),
            )
        )
        A = A + at_points @ step.T @ at_faces @ sp.diags_array(1 / (mean @ (1 / inverse))) @ step
    return sp.csr_array(A - sp.diags_array(squared.ravel() * inverse))


def device(shape, region):
    permittivity = np.ones(shape)
    permittivity[:, shape[1] // 2 - 4 : shape[1] // 2 + 4] = 12
    permittivity[region] = np.where(blobs(shape) > 0, 12, 1)[region]
    return unsymmetric(0.03 * permittivity, -12, 15)


MEDIA = {
    "strong unsymmetric layer": unsymmetric(0.4 / SMOOTH**2, 15, 12),
    "variable density": unsymmetric(0.4 / SMOOTH**2, -4, 12, density=np.where(BODY, 2, 1) * SMOOTH),
    "3D unsymmetric layer": unsymmetric(0.4 / smooth_speed((26, 24, 22)) ** 2, 4, 6),
    "Neumann sides": sp.csr_array(waves(SMOOTH) - sp.diags_array(laplacian(SMOOTH.shape).sum(1))),
    "turned rows": sp.diags_array(np.exp(1j * noise(SMOOTH.size))) @ waves(SMOOTH),
    "times i": 1j * waves(SMOOTH),
    "times a phase, with a layer": np.exp(2.5j) * waves(SMOOTH, matched=True),
    "sponge": waves(SMOOTH),
    "matched layer": waves(SMOOTH, matched=True),
    "free surface": waves(SMOOTH, free_surface=True),
    "fast body": waves(np.where(BODY, 3.5, SMOOTH)),
    "uniform": waves(np.ones((70, 70))),
    "small": waves(smooth_speed((18, 20))),
    "3D": waves(smooth_speed((20, 22, 18))),
}


@pytest.mark.parametrize("name", MEDIA)
@pytest.mark.parametrize("learned", [True, False], ids=["shipped", "auto"])
def test_matches_the_direct_solve(name, learned):
    A, model = MEDIA[name], f"helmholtz_{2 + name.startswith('3D')}d" if learned else "auto"
    b = noise(A.shape[0]) + 1j * noise(A.shape[0], seed=1)
    result, expected = fns.solve(A, b, model=model, rtol=1e-9, fallback=False), spla.spsolve(A, b)
    assert "then" not in result.method
    if name == "3D unsymmetric layer" and not learned:  # on so small a grid, the stratified reference is faster
        assert result.method.startswith("fast_diagonalisation")
    else:
        assert "low band" in result.method
        assert result.method.startswith("learned (helmholtz") or not (learned or name.startswith("3D"))
    np.testing.assert_allclose(result.x, expected, atol=1e-6 * np.abs(expected).max())


@pytest.mark.parametrize("name", MEDIA)
def test_the_control_needs_no_weights_and_few_iterations(name):
    result = fns.solve(MEDIA[name], noise(MEDIA[name].shape[0]), model="unlearned", fallback=False, maxiter=70)
    assert "learned (" not in result.method


@pytest.mark.parametrize("name", ["Neumann sides", "sponge", "free surface", "strong unsymmetric layer"])
def test_sides_and_layers_cost_no_iterations(name):
    for model in ("helmholtz_2d", "unlearned"):
        assert fns.solve(MEDIA[name], noise(SMOOTH.size), model=model).iterations <= 9


@pytest.mark.parametrize("name", ["sponge", "Neumann sides", "free surface", "3D"])
def test_rounds_leave_less_than_as_many_passes_in_a_row(name):
    A, left = MEDIA[name], []
    for passes, rounds in ((16, 0), (8, 2)):
        corrector = {"name": "spectral", "form": "standing_waves", "terms": 8, "width": 0}
        model = Model({"name": "none"}, {**corrector, "passes": passes, "rounds": rounds})
        left.append(fns.solve(A, noise(A.shape[0]), model=model, maxiter=3, check=False).residuals[-1])
    assert left[1] < 0.7 * left[0]


def test_passes_go_on_until_their_reduction_is_reached():
    A, left = waves(np.where(BODY, 0.6, SMOOTH)), []
    for reduction in (0.0, 0.8, 0.2):
        corrector = {"name": "spectral", "form": "standing_waves", "terms": 4, "width": 0, "rounds": 1}
        model = Model({"name": "none"}, {**corrector, "passes": 3, "reduction": reduction})
        left.append(fns.solve(A, noise(A.shape[0]), model=model, maxiter=10, check=False).residuals[-1])
    assert left[2] < 0.3 * min(left[:2])


@pytest.mark.parametrize("transpose", [False, True])
def test_a_design_that_fills_its_grid_has_its_band_factored(transpose):
    A = device((150, 130), np.s_[20:130, 20:110])
    b = noise(A.shape[0]) + 0j
    result = fns.solve(A, b, rtol=1e-8, transpose=transpose, maxiter=20)
    expected = spla.spsolve(sp.csc_array(A.T if transpose else A), b)
    assert "low band by sparse LU" in result.method and "SuperLU" not in result.method
    np.testing.assert_allclose(result.x, expected, atol=1e-6 * np.abs(expected).max())


def test_the_factored_band_keeps_the_speed_of_waves_over_sixty_wavelengths():
    A = waves(smooth_speed((60, 900)) ** 0.3)
    result = fns.solve(A, noise(A.shape[0]), model="unlearned", maxiter=8)
    assert "low band by sparse LU" in result.method


def test_a_band_that_would_be_most_of_the_grid_is_not_factored():
    A = sp.csr_array(laplacian(SMOOTH.shape) + 6 * (waves(SMOOTH) - laplacian(SMOOTH.shape)))
    assert "sparse LU" not in repr(fns.Solver(A, model="unlearned", fallback=False))


@given(st.lists(st.tuples(st.integers(2, 12), st.sampled_from(BAND_SIDES)), min_size=2, max_size=2))
def test_band_factors_invert_the_stencil_whose_modes_the_transform_has(axes):
    grid, sides = zip(*axes, strict=True)
    T, weights = SeparableTransform(sides, grid), np.array([[0.3, -1, 0.3], [-0.7, 2 + 1j, -0.7], [0.3, -1, 0.3]])
    first, second = (np.cos(np.outer(angles.numpy(), [-1, 0, 1])) for angles in T.frequencies())
    u, scale = noise(*grid) + 0j, 1 + noise(*grid, seed=1) ** 2
    f = T.inverse(T.forward(torch.tensor(scale * u)) * torch.tensor(first @ weights @ second.T)).numpy()
    np.testing.assert_allclose(factored(weights.reshape(9, 1, 1) * scale, sides).apply(f.ravel()), u.ravel(), atol=1e-9)


@pytest.mark.parametrize("axis", range(3))
def test_beds_that_run_into_3d_matched_layers_cost_few_iterations(axis):
    speed = np.moveaxis(np.broadcast_to(1 + np.arange(30) // 6 / 3, (30, 30, 30)), 2, axis) + 0.05 * blobs((30, 30, 30))
    A = unsymmetric(0.4 / speed**2, 8, 7)
    assert fns.solve(A, noise(A.shape[0]), model="helmholtz_3d").iterations <= 18


def test_a_sponge_with_a_consistent_mass_matrix_is_not_taken_for_a_matched_layer():
    basis = skfem.Basis(skfem.MeshQuad.init_tensor(np.arange(60.0), np.arange(70.0)), skfem.ElementQuad1())

    @skfem.BilinearForm(dtype=complex)
    def form(u, v, w):
        depth = (np.maximum(np.abs(w.x[0] - 29.5) - 17, np.abs(w.x[1] - 34.5) - 22) / 12).clip(0)
        return dot(u.grad, v.grad) - 0.3 * (1 + np.sin(w.x[0] * w.x[1] / 400) / 3) * (1 + 1j * depth**2) * u * v

    inner = np.setdiff1d(np.arange(basis.N), basis.get_dofs())
    result = fns.solve(form.assemble(basis)[inner][:, inner], noise(len(inner)), model="helmholtz_2d", maxiter=20)
    assert "PML" not in result.method


@pytest.mark.parametrize("region", [np.s_[50:80, 35:65], np.s_[20:44, 16:40]], ids=["on the guide", "by the layer"])
@pytest.mark.parametrize("transpose", [False, True])
def test_a_design_region_is_patched(region, transpose):
    A = device((130, 100), region)
    b = noise(A.shape[0]) + 0j
    result = fns.solve(A, b, rtol=1e-8, method="patch", transpose=transpose, maxiter=15)
    expected = spla.spsolve(sp.csc_array(A.T if transpose else A), b)
    assert "after sparse LU" in result.method and "SuperLU" not in result.method
    np.testing.assert_allclose(result.x, expected, atol=1e-6 * np.abs(expected).max())


@pytest.mark.parametrize(
    ("A", "method"),
    [(device((90, 80), np.s_[35:55, 30:50]), "patch"), (MEDIA["variable density"], None)],
    ids=["patch", "frame"],
)
def test_the_preconditioner_has_its_adjoint(A, method):
    M = fns.Solver(A, method=method, fallback=False).aspreconditioner()
    u, v = noise(2, A.shape[0]) + 1j * noise(2, A.shape[0], seed=1)
    assert np.vdot(v, M @ u) == pytest.approx(np.vdot(M.rmatvec(v), u), rel=1e-6)


def test_generated_matched_layers_match_a_product_of_differences():
    squared, density = 0.4 / SMOOTH**2, np.exp(blobs(SMOOTH.shape))
    ours = matched_waves(squared, 1 / density, 12, 7, wrapped=True).tocsr()
    assert abs(ours - unsymmetric(squared, 7, 12, density)).max() < 1e-12


def test_passes_stay_stable_on_long_paths_through_a_uniform_medium():
    A = waves(np.ones((700, 700)))
    assert fns.solve(A, noise(A.shape[0]), model="helmholtz_2d", maxiter=30, check=False).converged


@pytest.mark.parametrize("model", ["helmholtz_2d", "unlearned"])
def test_the_sign_convention_for_time_is_mirrored(model):
    A, b = MEDIA["sponge"], noise(SMOOTH.size)
    M, mirrored = (fns.Solver(matrix, model=model).aspreconditioner() for matrix in (A, A.conj()))
    # Not to rounding, because a band of even length holds only one of its two highest frequencies.
    assert np.linalg.norm(mirrored @ b - (M @ b).conj()) < 0.02 * np.linalg.norm(M @ b)


@pytest.mark.parametrize(("model", "part"), [("helmholtz_2d", "inner iterations"), ("unlearned", "sparse LU")])
def test_the_preconditioner_is_linear(model, part):
    solver = fns.Solver(MEDIA["sponge"], model=model)
    M, u, v = solver.aspreconditioner(), noise(SMOOTH.size), noise(SMOOTH.size, seed=1)
    assert part in repr(solver)
    np.testing.assert_allclose(M @ (u + 3j * v), M @ u + 3j * (M @ v), atol=1e-9)


@given(st.lists(st.tuples(st.integers(1, 7), st.integers(0, 5)), min_size=1, max_size=3))
def test_band_holds_the_lowest_frequencies(sides):
    coarse, box = tuple(m for m, _ in sides), tuple(m + more for m, more in sides)
    low = np.ix_(*(np.fft.fftfreq(m, 1 / m).round().astype(int) for m in coarse))
    band, spectrum = Band(box, coarse), noise(*box)
    np.testing.assert_array_equal(band.cut(torch.tensor(spectrum)), spectrum[low])
    pasted = band.paste(torch.zeros(coarse, dtype=torch.float64), torch.tensor(spectrum))
    spectrum[low] = 0
    np.testing.assert_array_equal(pasted, spectrum)


@given(st.sampled_from([(12, 12), (6, 6, 6)]), st.integers(0, 1000))
def test_varied_media_are_reciprocal_and_absorb(grid, seed):
    A = varied_waves(grid, np.random.default_rng(seed), 10.0).tocsr()
    assert abs(A - A.T).max() < 1e-12 and abs(A.imag).max() > 0.01


@given(st.sampled_from([(90, 80), (40, 44, 42)]), st.integers(0, 1000))
def test_a_designed_region_is_slower_than_its_uniform_background(grid, seed):
    speed = designed_speed(grid, np.random.default_rng(seed))
    assert 0.4 < speed.min() < 1 and (speed[[0, -1]] == 1).all() and speed.max() == 1


def seismic(stencil, grid=(22, 26, 30), width=6):
    """Acoustics round a fast body, with a free surface and a PML that is not symmetrised."""
    z, y, x = (place / n for place, n in zip(np.indices(grid), grid, strict=True))
    speed = np.where((z - 0.5) ** 2 + (y - 0.45) ** 2 + (x - 0.5) ** 2 < 0.04, 2.5, 1 + z + 0.1 * np.sin(5 * x))
    slopes = {27: ([1.0, -1], [0, -1]), 19: ([-1 / 24, 9 / 8, -9 / 8, 1 / 24], [1, 0, -1, -2])}[stencil]
    share = 0.09 * (stencil == 27)
    means = [sp.diags_array([share, 1 - 2 * share, share], offsets=[-1, 0, 1], shape=(n, n)) for n in grid]
    A = -functools.reduce(sp.kron, means) @ sp.diags_array((0.8 / speed.ravel()) ** 2)
    for axis, n in enumerate(grid):
        places = np.arange(n), np.arange(n + 1) - 0.5
        depths = (np.maximum((width - t) * (axis > 0), t + 1 + width - n).clip(0) / width for t in places)
        cells, faces = (sp.diags_array(1 / (1 + 3j * depth**2)) for depth in depths)
        D = sp.diags_array(slopes[0], offsets=slopes[1], shape=(n + 1, n))
        A = A + functools.reduce(sp.kron, [*means[:axis], cells @ D.T @ faces @ D, *means[axis + 1 :]])
    return sp.csr_array(A)


@pytest.mark.parametrize("stencil", [27, 19])
@pytest.mark.parametrize(("method", "most"), [("learned_standing_waves", 14), ("fast_diagonalisation", 22)])
@pytest.mark.parametrize("conjugate", [False, True])
def test_wide_stencils_in_an_unsymmetrised_matched_layer(stencil, method, most, conjugate):
    A = seismic(stencil).conj() if conjugate else seismic(stencil)
    b = A @ noise(A.shape[0])
    result = fns.solve(A, b, method=method, maxiter=most)
    assert np.linalg.norm(b - A @ result.x) <= 1e-6 * np.linalg.norm(b)
    assert method == "fast_diagonalisation" or "PML" in result.method
