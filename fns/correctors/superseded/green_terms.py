"""The form of `spectral` for the Helmholtz equation in a varying medium with absorbing sides.

Each term is the damped Green's function of one reference wavenumber. Its windows start as a soft partition of the
grid by local wavenumber, and a network adds a complex correction to them.
"""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from fns.correctors.base import Correction
from fns.correctors.pointwise_network import PointwiseNetwork
from fns.correctors.windows.fourier_terms import windowed_sum
from fns.operators.operator import Operator
from fns.operators.symbol import mean_stencil
from fns.preconditioners.helmholtz.medium import (
    MEDIUM_FEATURES,
    Medium,
    laplacian_symbol,
    scale_and_wavenumber,
    wave_box,
)
from fns.smoothers.base import Smoother


class WaveTerms(nn.Module):
    """The learned references, damping and windows. `log_damping` has a starting weight for each cause of damping."""

    def __init__(self, terms: int, log_damping: Sequence[float], window_network: PointwiseNetwork) -> None:
        super().__init__()
        self.terms = terms
        self.position = nn.Parameter((torch.arange(terms) + 0.5) / terms)
        self.log_width = nn.Parameter(torch.zeros(terms))
        self.log_damping = nn.Parameter(torch.tensor(log_damping).repeat(terms, 1))
        self.window_network = window_network

    def multipliers(self, medium: Medium, causes: Sequence[Tensor]) -> Tensor:
        reference = medium.wavenumber_at(self.position)
        damping = reference.abs() * (self.log_damping.exp() * torch.stack(list(causes))).sum(1)
        return 1 / (medium.laplacian - medium.oriented(reference**2, damping).view(-1, *(1,) * medium.laplacian.ndim))

    def windows(self, medium: Medium, learned: Tensor) -> Tensor:
        """`learned` holds the network's real parts for all terms, then its imaginary parts."""
        per_term = (-1, *(1,) * medium.place.ndim)
        sharpness = self.terms * torch.exp(-self.log_width)
        offsets = (medium.place - self.position.view(per_term)) * sharpness.view(per_term)
        shares = (torch.log_softmax(-offsets.square(), 0).clamp_min(-20) / 2).exp()
        return medium.oriented(shares + learned[: self.terms], learned[self.terms :])


class FullGridWaves(WaveTerms):
    """The terms applied once, on the operator's own grid."""

    def __init__(self, terms: int, width: int) -> None:
        super().__init__(terms, (-1.0, 0.0, -2.0), PointwiseNetwork(MEDIUM_FEATURES, [width, width], 2 * terms))

    def setup(self, A: Operator, smoother: Smoother) -> Correction:
        A, box = A.per_point(), wave_box(A.grid)
        scale, squared = scale_and_wavenumber(A)
        low, high = torch.aminmax(squared.real.clamp_min(1e-8).sqrt())
        medium = Medium(squared, laplacian_symbol(A, mean_stencil(A, scale)[0], box), low, high)
        inside = A.interior(4096)
        slope = sum(medium.kappa.diff(dim=axis)[inside].abs().mean().nan_to_num() for axis in range(A.dim)) + 1e-8
        # Damping grows with the spacing of the references, with 1/n, and with the gradient of the medium.
        causes = medium.span / self.terms, low.new_tensor(1 / max(A.grid)), torch.as_tensor(slope).sqrt()
        theta = self.multipliers(medium, causes)
        windows = self.windows(medium, self.window_network(torch.stack(medium.features())))
        scaled = windows * scale.rsqrt()
        return Correction(
            windowed_sum(scaled, theta, scaled, box), f"{self.terms} windowed wave terms", theta, windows, scaled=False
        )
