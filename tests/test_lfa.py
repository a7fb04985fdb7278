"""Fourier analysis against the measured decay of single modes on a periodic grid."""

import numpy as np
import pytest
import torch

from fns import lfa
from fns.models.model import Model
from fns.operators.operator import Operator
from fns.smoothers.chebyshev import largest_eigenvalue

N = 16
POISSON = [[0, -1, 0], [-1, 4, -1], [0, -1, 0]]
SKEWED = np.array([[-0.1, -1.3, 0.2], [-0.4, 4.5, -1.1], [0, -0.7, -0.3]])
A = Operator.from_entries({(i - 1, j - 1): value for (i, j), value in np.ndenumerate(SKEWED)}, (N, N), (True, True))


@pytest.mark.parametrize(("omega", "expected"), [(2 / 3, 2 / 3), (4 / 5, 3 / 5)])
def test_poisson_smoothing_factors(omega, expected):
    assert lfa.smoothing_factor(lfa.jacobi(POISSON, omega)) == pytest.approx(expected)


@torch.no_grad()
def measured(model, mode):
    theta = lfa.frequencies(N)[list(mode)]
    error = np.exp(1j * np.add.outer(theta[0] * np.arange(N), theta[1] * np.arange(N)))
    step = model.setup(A).apply
    left = [(part - step(A.apply(part)))[0].numpy() for part in torch.tensor(np.array([[error.real], [error.imag]]))]
    return (left[0] + 1j * left[1]) / error


@pytest.mark.parametrize("mode", [(0, 0), (3, 12), (8, 9), (13, 5)])
def test_analysis_predicts_single_modes(mode):
    def alone(**smoother):
        return Model(smoother, {"name": "none"})

    jacobi = lfa.jacobi(SKEWED, 0.8, 3, N)
    np.testing.assert_allclose(measured(alone(name="jacobi", omega=0.8, sweeps=3), mode), jacobi[mode], atol=1e-12)
    chebyshev = lfa.chebyshev(SKEWED, 4, 3.0, N, largest=1.05 * float(largest_eigenvalue(A)))
    np.testing.assert_allclose(measured(alone(name="chebyshev", degree=4), mode), chebyshev[mode], atol=1e-12)

    conv = alone(name="conv")
    factor = lfa.convolution(SKEWED, conv.smoother.expand.detach(), conv.smoother.contract.detach(), N)
    # The convolutions pad with zeros, so the prediction holds away from the sides.
    np.testing.assert_allclose(measured(conv, mode)[2:-2, 2:-2], factor[mode], atol=1e-7)

    whole = Model({"name": "jacobi", "omega": 0.8, "sweeps": 3}, {"name": "spectral"})
    multiplier = np.fft.fftshift(whole.setup(A).correction.multipliers[0].detach().numpy())
    np.testing.assert_allclose(measured(whole, mode), lfa.with_correction(jacobi, SKEWED, multiplier)[mode], atol=1e-7)
