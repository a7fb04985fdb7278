"""The form of `spectral` for variable diffusion and convection: windowed terms on a hierarchy of grids.

On each grid, H is the sum of a few windowed Fourier terms and of one iteration of the same method on a grid four
times coarser, which serves as the lowest band. The networks are shared by all grids, so they run at any size. Both
parts are positive semi-definite for a symmetric operator, whatever the weights.
"""

import torch
from torch import Tensor, nn

from fns import transforms
from fns.correctors.base import Correction, add, iteration
from fns.correctors.coarsening import coarsen_by_operator, dense_solve, require_coarsenable
from fns.correctors.features import WINDOW_FEATURES, reference_stencils, window_features
from fns.correctors.pointwise import PointwiseNetwork
from fns.correctors.terms import windowed_sum
from fns.errors import require
from fns.operators.operator import Operator
from fns.operators.properties import is_hermitian
from fns.operators.symbol import as_image, symbol
from fns.smoothers.base import Smoother

_DENSE_POINTS = 300
# Zeros between opposite sides of the periodic box. The terms have a short range, so a few are enough.
_GAP = 4


class WindowedHierarchy(nn.Module):
    def __init__(self, terms: int, width: int, halvings: int) -> None:
        super().__init__()
        self.terms, self.halvings = terms, halvings
        self.window_network = PointwiseNetwork(WINDOW_FEATURES + (terms > 1), [width], 1)
        self.multiplier_network = PointwiseNetwork(4, [width], 1)
        # For the finest grid and for the others.
        self.log_shift = nn.Parameter(torch.full((2,), -3.0))
        self.log_sharpness = nn.Parameter(torch.zeros(())) if terms > 1 else None

    def setup(self, A: Operator, smoother: Smoother) -> Correction:
        require_coarsenable(A)
        require(A.diagonal.amin() > 0, 'this model needs a diagonal of one sign without zeros; use model="auto"')
        return self._level(A.per_point(), smoother, is_hermitian(A), finest=True)

    def _level(self, A: Operator, smoother: Smoother, hermitian: bool, finest: bool) -> Correction:
        coarsening = coarsen_by_operator(A, self.halvings, hermitian)
        coarse = coarsening.operator
        if coarse.points <= _DENSE_POINTS:
            coarse_solve = dense_solve(coarse)
        else:
            below = self._level(coarse, smoother, hermitian, finest=False)
            coarse_solve = iteration(coarse, smoother, below.apply, post_smooth=True)
        low_band = coarsening.around(coarse_solve)

        features = window_features(A)
        references, distances = reference_stencils(A, self.terms)
        windows = self._windows(A, features, distances)
        box = tuple(transforms.fast_length(n + _GAP) if n > 1 else 1 for n in A.grid)
        roughness = features[0].flatten()[:: max(A.points // 4096, 1) | 1].abs().mean()
        theta = self._multipliers(as_image(references, A.offsets), box, hermitian, roughness, finest)
        terms = windowed_sum(windows, theta, windows, box)
        description = f"{self.terms} windowed term{'s' * (self.terms > 1)} on each of several grids"
        return Correction(lambda r: add(terms(r), low_band(r)), description, theta, windows)

    def _windows(self, A: Operator, features: Tensor, distances: Tensor | None) -> Tensor:
        if distances is None or self.log_sharpness is None:
            return self.window_network(features).exp() * A.diagonal.abs().rsqrt()
        nearest = distances.amin(0, keepdim=True)
        spread = nearest.mean() + 1e-6
        gain = self.window_network(torch.cat([features, torch.log1p(nearest / spread)]))
        shares = torch.log_softmax(-distances * (self.log_sharpness.exp() / (4 * spread)), 0)
        # The floor keeps denormal numbers, which are slow, out of the transforms.
        return (gain + shares.clamp_min(-20) / 2).exp() * A.diagonal.abs().rsqrt()

    def _multipliers(
        self, images: Tensor, box: tuple[int, ...], hermitian: bool, roughness: Tensor, finest: bool
    ) -> Tensor:
        angles = transforms.fft_frequencies(box, real=True)
        values = symbol(images, angles)
        values = values.real.abs() if hermitian else values
        shift = self.log_shift[int(not finest)].exp()
        radii = sum(
            (1 - theta.cos()).to(roughness).view(-1, *(1,) * (len(box) - 1 - axis)) for axis, theta in enumerate(angles)
        )
        features = roughness.new_empty(4, *values.shape)
        features[0] = (values.abs() + 1e-4).log() / 3 + 1
        features[1] = (radii + 1e-3).log() / 3 + 0.5
        features[2], features[3] = roughness.sqrt(), float(finest)
        return (self.multiplier_network(features)[0] - 0.5).exp() / (values + shift)
