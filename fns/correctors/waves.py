"""The form of `spectral` for the Helmholtz equation in a varying medium with absorbing sides.

Each term is the damped Green's function of one reference wavenumber. Its windows start as a soft partition of the
grid by local wavenumber, and a network adds a complex correction to them.
"""

import torch
from torch import Tensor, nn

from fns import transforms
from fns.correctors.base import Correction
from fns.correctors.pointwise import PointwiseNetwork
from fns.correctors.sides import local_scale
from fns.correctors.terms import windowed_sum
from fns.errors import require
from fns.kernels.windows import padding
from fns.operators.operator import Operator
from fns.operators.symbol import as_image, interior, mean_stencil, symbol
from fns.smoothers.base import Smoother

# Blur widths in radians of the wave, so that features mean the same at any resolution.
_BLURS = (1.0, 3.0)
# Zeros around the grid weaken the waves that come round the periodic box, so the terms need less damping.
_GAP = 28


def _squared_wavenumber(A: Operator, scale: Tensor) -> Tensor:
    """κ²h²(1 + iγ) at each point, in units of `scale`. Points on the sides copy their inner neighbours."""
    values = -A.row_sums[0] / scale[0]
    for axis, (n, radius) in enumerate(zip(A.grid, A.radii, strict=True)):
        if n > 2 * radius:
            values = values.index_select(axis, torch.arange(n, device=values.device).clamp(radius, n - 1 - radius))
    return values


class WaveTerms(nn.Module):
    def __init__(self, terms: int, width: int) -> None:
        super().__init__()
        self.position = nn.Parameter((torch.arange(terms) + 0.5) / terms)
        self.log_width = nn.Parameter(torch.zeros(terms))
        # Damping in proportion to the spacing of the references, to 1/n, and to the gradient of the medium.
        self.log_damping = nn.Parameter(torch.tensor([-1.0, 0.0, -2.0]).repeat(terms, 1))
        self.window_network = PointwiseNetwork(4 + 2 * len(_BLURS), [width, width], 2 * terms)

    def setup(self, A: Operator, smoother: Smoother) -> Correction:
        require(
            A.dtype.is_complex, 'this model is for complex Helmholtz operators with absorbing sides; use model="auto"'
        )
        A = A.per_point()
        terms, per_term = len(self.position), (-1, *(1,) * A.dim)
        scale = local_scale(A) / (2 * A.dim)
        squared = _squared_wavenumber(A, scale)
        kappa = squared.real.clamp_min(1e-8).sqrt()
        low, high = torch.aminmax(kappa)
        span = (high - low).clamp_min(0.02 * high)
        place = (kappa - (low + high - span) / 2) / span
        absorption = (squared.imag.abs() / kappa**2).clamp_max(2)

        box = tuple(transforms.fast_length(n + min(_GAP, n // 4)) for n in A.grid)
        angles = transforms.fft_frequencies(box, real=False)
        image = as_image(mean_stencil(A, scale), A.offsets)
        laplacian = (symbol(image, angles) - image.sum()).real

        inside = interior(A, 4096)
        slope = sum(kappa.diff(dim=axis)[inside].abs().mean().nan_to_num() for axis in range(A.dim)) + 1e-8
        lengths = torch.stack([span / terms, span.new_tensor(1 / max(A.grid)), torch.as_tensor(slope).sqrt()])
        reference = (low + high - span) / 2 + span * self.position
        damping = reference.abs() * (self.log_damping.exp() * lengths).sum(1) * squared.imag.sum().sign()
        theta = 1 / (laplacian - (reference**2 + 1j * damping).view(per_term))

        features = [2 * place - 1, 2 * absorption, (span / high).expand_as(place) * 2 - 1, (kappa / high) * 2 - 1]
        # Blurring both fields at once, as the two parts of a complex one.
        both = torch.complex(place, absorption)
        spectrum = transforms.fft(nn.functional.pad(both[None], padding(A.grid, box), mode="replicate"), A.dim)
        for width in _BLURS:
            blurred = transforms.ifft(
                spectrum * torch.exp(-laplacian * (width / kappa.mean()) ** 2 / 2), box, real=False
            )
            change = transforms.crop_to(blurred[0], A.grid) - both
            features += [8 * change.real, 8 * change.imag]
        learned = self.window_network(torch.stack(features))

        offsets = (place - self.position.view(per_term)) * (terms * torch.exp(-self.log_width)).view(per_term)
        shares = (torch.log_softmax(-offsets.square(), 0).clamp_min(-20) / 2).exp()
        windows = torch.complex(shares + learned[:terms], learned[terms:]) * scale.rsqrt()
        return Correction(windowed_sum(windows, theta, windows, box), f"{terms} windowed wave terms", theta, windows)
