"""The form of `spectral` for the Helmholtz equation in a varying medium with absorbing sides.

Each term is the damped Green's function of one reference wavenumber. Its windows start as a soft partition of the
grid by local wavenumber, and a network adds a complex correction to them.
"""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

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
from fns.preconditioners.inverse import Correction
from fns.runtime.compiling import along, grid_mean, trailing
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
        axes = 1 + medium.laplacian.ndim
        reference = medium.wavenumber_at(along(self.position, 0, axes))
        weights = (along(column, 0, axes) for column in self.log_damping.exp().unbind(1))
        damping = reference.abs() * sum(weight * cause for weight, cause in zip(weights, causes, strict=True))
        return 1 / (medium.laplacian - medium.oriented(reference**2, damping))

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
        kappa = squared.real.clamp_min(1e-8).sqrt().flatten(1)
        low, high = (along(bound, 0, A.dim + 1) for bound in torch.aminmax(kappa, dim=1))
        medium = Medium(squared, laplacian_symbol(A, mean_stencil(A, scale), box), low, high, batched=True)
        steps = (medium.kappa.diff(dim=axis + 1)[trailing(*A.interior(4096))].abs() for axis in range(A.dim))
        slope = torch.stack([grid_mean(step, A.dim).nan_to_num() for step in steps]).sum(0) + 1e-8
        # Damping grows with the spacing of the references, with 1/n, and with the gradient of the medium.
        causes = medium.span / self.terms, low.new_tensor(1 / max(A.grid)), slope.sqrt()
        theta = self.multipliers(medium, causes).transpose(0, 1)
        windows = self.windows(medium, self.window_network(torch.stack(medium.features())))
        scaled = (windows * scale.rsqrt()).transpose(0, 1)
        apply = windowed_sum(scaled, theta, scaled, box)
        return Correction(apply, f"{self.terms} windowed wave terms", theta[0], windows[:, 0], scaled=False)
