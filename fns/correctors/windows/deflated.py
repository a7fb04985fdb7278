"""The form of `spectral` for variable diffusion and convection: windowed terms, deflated by a coarse space.

The coarse space takes the lowest band of frequencies, before and after the Fourier terms take the rest. Its basis
follows the coefficient regions, so it holds the nearly constant modes of conducting islands, which no multiplier
can see. For a symmetric positive definite operator, H is positive semi-definite whatever the weights.
"""

import functools

import torch
from torch import Tensor, nn

from fns import transforms
from fns.correctors.pointwise_network import PointwiseNetwork
from fns.correctors.v_cycle import v_cycle
from fns.correctors.windows.features import WINDOW_FEATURES, reference_stencils, window_features
from fns.correctors.windows.fourier_terms import windowed_sum
from fns.errors import require
from fns.kernels.vectors import add
from fns.operators.operator import Operator
from fns.operators.symbol import as_image, symbol
from fns.preconditioners.inverse import Correction
from fns.preconditioners.multigrid.halving import coarsen_by_operator, require_coarsenable
from fns.runtime.compiling import along, empty_beside, grid_mean
from fns.smoothers.base import Smoother

_DENSE_POINTS = 100
# Zeros between opposite sides of the periodic box. The terms have a short range, so a few are enough.
_GAP = 4


class DeflatedWindows(nn.Module):
    """Windowed Fourier terms, deflated by a coarse space.

    The coarse space is `halvings` times halved along each axis. `deflation_only` leaves out the Fourier terms.
    """

    deflation_only = False

    def __init__(self, terms: int, width: int, halvings: int) -> None:
        super().__init__()
        self.terms, self.halvings = terms, halvings
        self.window_network = PointwiseNetwork(WINDOW_FEATURES + (terms > 1), [width], 1)
        self.multiplier_network = PointwiseNetwork(3, [width], 1)
        self.log_shift = nn.Parameter(torch.tensor(-3.0))
        self.log_sharpness = nn.Parameter(torch.zeros(())) if terms > 1 else None

    def setup(self, A: Operator, smoother: Smoother) -> Correction:
        require_coarsenable(A)
        require(A.diagonal.amin() > 0, 'this model needs a diagonal of one sign without zeros; use model="auto"')
        hermitian, A = A.hermitian, A.per_point()
        coarsen = functools.partial(coarsen_by_operator, hermitian=hermitian, fixed_order=self.training)
        coarsening = coarsen(A, halvings=self.halvings)
        low_band = coarsening.around(v_cycle(coarsening.operator, smoother, coarsen, _DENSE_POINTS))

        if self.deflation_only:
            return Correction(lambda r: add(e := low_band(r), low_band(A.residual(e, r))), "deflation alone")

        features = window_features(A)
        references, distances = reference_stencils(A, self.terms)
        windows = self._windows(A, features, distances).transpose(0, 1)
        box = tuple(transforms.fast_length(n + _GAP) if n > 1 else 1 for n in A.grid)
        roughness = features[0].flatten(1)[:, :: max(A.unknowns // 4096, 1) | 1].abs().mean(1)
        theta = self._multipliers(as_image(references, A.offsets), box, hermitian, roughness)
        terms = windowed_sum(windows, theta, windows, box)

        def apply(r: Tensor) -> Tensor:
            e = low_band(r)
            e = add(e, terms(A.residual(e, r)))
            return add(e, low_band(A.residual(e, r)))

        return Correction(
            apply, f"{self.terms} windowed term{'s' * (self.terms > 1)} with deflation", theta[0], windows[0]
        )

    def _windows(self, A: Operator, features: Tensor, distances: Tensor | None) -> Tensor:
        if distances is None or self.log_sharpness is None:
            return self.window_network(features).sub_(A.diagonal.log(), alpha=0.5).exp()
        nearest = distances.amin(0, keepdim=True)
        spread = grid_mean(nearest, A.dim) + 1e-6
        gain = self.window_network(torch.cat([features, torch.log1p(nearest / spread)]))
        shares = torch.log_softmax(-distances * (self.log_sharpness.exp() / (4 * spread)), 0)
        # The floor keeps denormal numbers, which are slow, out of the transforms.
        return (gain + shares.clamp_min(-20) / 2).exp() * A.diagonal.rsqrt()

    def _multipliers(self, images: Tensor, box: tuple[int, ...], hermitian: bool, roughness: Tensor) -> Tensor:
        angles = transforms.fft_frequencies(box, real=True)
        values = symbol(images, angles)
        values = values.real.abs() if hermitian else values
        radii = sum(along((1 - theta.cos()).to(roughness), axis, len(box)) for axis, theta in enumerate(angles))
        features = empty_beside(roughness, 3, *values.shape)
        features[0] = values.abs().add_(1e-4).log_().div_(3).add_(1)
        features[1] = torch.as_tensor(radii).add_(1e-3).log_().div_(3).add_(0.5)
        features[2] = along(roughness.sqrt(), 0, values.ndim)
        return (self.multiplier_network(features)[0] - 0.5).exp() / (values + self.log_shift.exp())
