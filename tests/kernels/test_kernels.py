"""The compiled and the torch form of each kernel agree with each other and with SciPy."""

import itertools

import numpy as np
import pytest
import scipy.fft
import scipy.linalg
import scipy.ndimage
import scipy.sparse as sp
import torch
from hypothesis import given
from hypothesis import strategies as st
from systems import diffusion, laplacian, noise

import fns
from fns import transforms
from fns.correctors.pointwise_network import PointwiseNetwork
from fns.kernels import band, fft
from fns.kernels.convolution import convolve
from fns.kernels.rows import bounded_inverse, off_diagonal_size
from fns.kernels.stencil import stencil_sweep
from fns.kernels.triangular import solve_triangle
from fns.kernels.windows import gather, spread
from fns.operators.operator import Operator
from fns.preconditioners.multigrid.halving import coarsen_by_operator, coarsen_linearly
from fns.structure.layout import as_operator

grids = st.lists(st.integers(1, 7), min_size=1, max_size=3).map(tuple)


def both_forms(function, x):
    compiled, differentiable = function(x.clone()), function(x.clone().requires_grad_())
    assert differentiable.requires_grad
    torch.testing.assert_close(compiled, differentiable.detach())
    return compiled


@given(grids, st.integers(1, 2), st.booleans(), st.booleans(), st.booleans(), st.integers(0, 99))
def test_stencil_forms_match_rolled_arrays(grid, radius, wraps, varies, is_complex, seed):
    rng = np.random.default_rng(seed)
    offsets = [o for o in itertools.product(range(-radius, radius + 1), repeat=len(grid)) if rng.uniform() < 0.8]
    unit = 1 + 0.5j if is_complex else 1
    entries = {offset: unit * rng.standard_normal(grid if varies else ()) for offset in offsets}
    A = Operator.from_entries(entries, grid, (wraps,) * len(grid))
    x, f, w = torch.from_numpy(unit * rng.standard_normal((3, 2, *grid))).to(A.dtype)
    padded = np.pad(x[0].numpy(), radius, "wrap" if wraps else "constant")
    shifted = {
        o: padded[tuple(slice(radius + s, radius + s + n) for s, n in zip(o, grid, strict=True))] for o in offsets
    }
    expected = sum((entries[offset] * shifted[offset] for offset in offsets), np.zeros(grid))
    product = both_forms(A.apply, x)
    np.testing.assert_allclose(product[0], expected, atol=1e-12)
    np.testing.assert_allclose(A.tocsr() @ x[0].numpy().ravel(), expected.ravel(), atol=1e-12)
    np.testing.assert_allclose(A.adjoint.tocsr().toarray(), A.tocsr().toarray().conj().T, atol=1e-12)
    torch.testing.assert_close(both_forms(lambda v: A.residual(v, f), x), f - product)
    torch.testing.assert_close(both_forms(lambda v: A.relax(v, f, w), x), x + w * (f - product))


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize("shape", [(1, 1), (3, 4)])
def test_stencil_gradients(dtype, shape):
    offsets = ((-1, 0), (0, 0), (1, 1))
    inputs = (torch.tensor(noise(*s)).to(dtype).requires_grad_() for s in ((1, 3, *shape), (2, 3, 4)))
    assert torch.autograd.gradcheck(lambda c, x: stencil_sweep(c, offsets, (False, True), x), tuple(inputs))


def test_convolution_matches_scipy():
    x, kernels = noise(2, 3, 9, 8), noise(2, 2, 3, 7, 7)
    out = both_forms(lambda v: convolve(v, torch.from_numpy(kernels)), torch.from_numpy(x))
    expected = sum(scipy.ndimage.correlate(x[1, c], kernels[1, 0, c], mode="constant") for c in range(3))
    np.testing.assert_allclose(out[1, 0], expected, atol=1e-12)
    inputs = (torch.tensor(values, requires_grad=True) for values in (x, kernels[:1, ..., :5, :5]))
    assert torch.autograd.gradcheck(convolve, tuple(inputs), fast_mode=True)


@pytest.mark.parametrize("library", ["default", "scipy"])
@pytest.mark.parametrize("n", [6, 300])
@pytest.mark.parametrize(
    ("side", "reference", "number"),
    [
        ("dirichlet", "dstn", 1),
        ("wall", "dstn", 2),
        ("neumann", "dctn", 2),
        ("wall-neumann", "dstn", 4),
        ("neumann-wall", "dctn", 4),
    ],
)
def test_transforms_match_scipy(side, reference, number, n, library, monkeypatch):
    if library == "scipy":
        monkeypatch.setattr(fft, "ducc", None)
    x = torch.from_numpy(noise(2, 5, n))
    transform = transforms.SeparableTransform((side, side), (5, n))
    spectrum = both_forms(transform.forward, x)
    np.testing.assert_allclose(
        spectrum, getattr(scipy.fft, reference)(x.numpy(), number, axes=(1, 2), norm="ortho"), atol=1e-11
    )
    torch.testing.assert_close(both_forms(transform.inverse, spectrum), x)
    for signal in (x, x * (1 + 2j)):
        spectrum = both_forms(lambda v: transforms.fft(v, 2), signal)
        real = signal is x
        torch.testing.assert_close(both_forms(lambda v, real=real: transforms.ifft(v, (5, n), real), spectrum), signal)


@given(grids, st.booleans(), st.integers(0, 99))
def test_coarse_operator_is_the_galerkin_product(grid, linear, seed):
    A = as_operator(diffusion(np.exp(noise(*grid, seed=seed))), grid)
    coarsening = coarsen_linearly(A) if linear else coarsen_by_operator(A, hermitian=True, halvings=2)
    coarse = coarsening.operator
    inverse = torch.from_numpy(np.linalg.inv(coarse.tocsr().toarray()))
    correct = coarsening.around(lambda r: (r.flatten(1) @ inverse.T).view_as(r))
    # P (R A P)⁻¹ R A is a projection only if the coarse operator is R A P.
    once = both_forms(correct, torch.from_numpy(noise(2, *grid)))
    torch.testing.assert_close(correct(A.apply(once)), once)


def test_triangular_solve_matches_scipy():
    matrix, r = diffusion(np.exp(noise(4, 5, 6))), noise(1, 4, 5, 6)
    A = as_operator(matrix)
    for direction, part in ((1, sp.tril), (-1, sp.triu)):
        x = solve_triangle(A.coefficients, A.offsets, A.periodic, torch.from_numpy(r), (direction,) * 3)
        np.testing.assert_allclose(part(matrix) @ x.numpy().ravel(), r.ravel(), atol=1e-12)


@pytest.mark.parametrize("unit", [1, 1 - 2j])
def test_row_size_forms_agree(unit):
    coefficients = torch.from_numpy(unit * noise(2, 5, 4, 6))
    others = both_forms(lambda c: off_diagonal_size(c, 2), coefficients)
    both_forms(lambda d: bounded_inverse(d, others), 3 * coefficients[:, 2])


def test_window_and_network_forms_agree():
    windows = torch.from_numpy(noise(3, 5, 6))
    padded = both_forms(lambda v: spread(v, windows[None], (8, 7)), torch.from_numpy(noise(2, 5, 6)))
    both_forms(lambda v: gather(v, windows[None]), padded + 1)
    both_forms(PointwiseNetwork(3, [7, 5], 2).requires_grad_(False), torch.from_numpy(noise(3, 20, 31)).float())


@given(
    st.lists(st.integers(4, 7), min_size=1, max_size=3).map(tuple),
    st.sampled_from(["none", "value", "column"]),
    st.integers(0, 999),
)
def test_one_changed_entry_of_a_constant_stencil_is_kept(grid, change, seed):
    grid = (grid[0] + 10_001 // np.prod(grid[1:], dtype=int) * (seed % 3 > 0), *grid[1:])  # both ways of reading
    rng, A = np.random.default_rng(seed), laplacian(grid)
    A.eliminate_zeros()
    A.sort_indices()
    entry = rng.integers(A.nnz)
    if change == "value":
        A.data[entry] *= 1 + 1e-15
    elif change == "column":
        A.indices[entry] += -1 if A.indices[entry] else 1
    operator = as_operator(A, grid if seed % 2 else None)
    assert abs(operator.tocsr() - A).max() == 0
    assert change != "none" or (operator.is_constant and operator.grid == grid)


def test_threaded_solve_matches_scipy_residual(two_threads):
    A, b = diffusion(np.exp(scipy.ndimage.gaussian_filter(noise(420, 600), 8) * 30)), noise(420 * 600)
    for accelerate in ("cg", "fgmres"):
        result = fns.solve(A, b, accelerate=accelerate)
        assert result.residuals[-1] == pytest.approx(np.linalg.norm(b - A @ result.x) / np.linalg.norm(b), rel=1e-6)
    assert torch.get_num_threads() == 2


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("width", [1, 2, 5])
def test_the_banded_factors_are_lapacks(width, dtype):
    rng, size = np.random.default_rng(width), 60
    columns = np.zeros((size, 3 * width + 1), dtype)
    columns[:, width:] = rng.standard_normal((size, 2 * width + 1)) * (1 + 1j if dtype is complex else 1)
    for j in range(width):  # outside the matrix
        columns[j, : 2 * width - j] = columns[-1 - j, 2 * width + 1 + j :] = 0
    expected, pivots, _ = scipy.linalg.get_lapack_funcs("gbtrf", (columns,))(columns.T, width, width)
    band.factor(0, 1, size, columns, swaps := np.empty(size, np.int32))
    assert np.array_equal(swaps, pivots) and np.allclose(columns.T, expected)
