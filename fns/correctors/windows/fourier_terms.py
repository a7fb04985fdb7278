"""The sum of windowed Fourier terms."""

from torch import Tensor

from fns import transforms
from fns.kernels.vectors import multiply
from fns.kernels.windows import gather, spread
from fns.preconditioners.inverse import Approximation


def windowed_sum(p: Tensor, theta: Tensor, q: Tensor, box: tuple[int, ...]) -> Approximation:
    """Return r ↦ Σₖ pₖ ⊙ IFFT(ϑₖ ⊙ FFT(qₖ ⊙ r)), with the grid padded to the periodic `box`.

    p, ϑ and q have the axes (batch or 1, terms) first.
    """
    p, q, theta = p.contiguous(), q.contiguous(), theta.contiguous()

    def apply(r: Tensor) -> Tensor:
        spectra = multiply(transforms.fft(spread(r, q, box), len(box), overwrite=True), theta, overwrite=True)
        return gather(transforms.ifft(spectra, box, real=not r.is_complex()), p)

    return apply
