"""The wave models, on media and absorbing layers that are assembled with SciPy."""

import numpy as np
import pytest
import scipy.sparse.linalg as spla
import torch
from hypothesis import given
from hypothesis import strategies as st
from systems import noise, smooth_speed, waves

import fns
from fns.correctors.waves.low_band import Band
from fns.equations.wave_media import varied_waves

SMOOTH = smooth_speed((90, 110))
BODY = np.hypot(*np.ogrid[-40:50, -60:50]) < 18
MEDIA = {
    "sponge": waves(SMOOTH),
    "matched layer": waves(SMOOTH, matched=True),
    "free surface": waves(SMOOTH, free_surface=True),
    "fast body": waves(np.where(BODY, 3.5, SMOOTH)),
    "uniform": waves(np.ones((70, 70))),
    "small": waves(smooth_speed((18, 20))),
    "3D": waves(smooth_speed((20, 22, 18))),
}


@pytest.mark.parametrize("name", MEDIA)
def test_shipped_model_matches_the_direct_solve(name):
    A = MEDIA[name]
    b = noise(A.shape[0]) + 1j * noise(A.shape[0], seed=1)
    result, expected = fns.solve(A, b, rtol=1e-9, fallback=False), spla.spsolve(A, b)
    assert result.method.startswith("learned (helmholtz") and "then" not in result.method
    np.testing.assert_allclose(result.x, expected, atol=1e-6 * np.abs(expected).max())


def test_passes_stay_stable_on_long_paths_through_a_uniform_medium():
    A = waves(np.ones((700, 700)))
    assert fns.solve(A, noise(A.shape[0]), maxiter=30, check=False).converged


def test_the_sign_convention_for_time_is_mirrored():
    A, b = MEDIA["sponge"], noise(SMOOTH.size)
    M, mirrored = (fns.Solver(matrix).aspreconditioner() for matrix in (A, A.conj()))
    # Not to rounding, because a band of even length holds only one of its two highest frequencies.
    assert np.linalg.norm(mirrored @ b - (M @ b).conj()) < 0.02 * np.linalg.norm(M @ b)


def test_passes_keep_the_preconditioner_linear():
    solver = fns.Solver(MEDIA["sponge"])
    M, u, v = solver.aspreconditioner(), noise(SMOOTH.size), noise(SMOOTH.size, seed=1)
    assert "passes" in repr(solver)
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
