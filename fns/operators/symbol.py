"""The constant stencil that stands for an operator, and its symbol over frequency."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from fns.operators.operator import Operator
from fns.runtime.compiling import Offsets, empty_beside, trailing


def mean_stencil(A: Operator, scale: Tensor | None = None) -> Tensor:
    """Return the mean over the interior of each coefficient, divided by `scale` if given. Shape (batch, offsets)."""
    if A.is_constant:
        return A.coefficients.flatten(1)
    inside = trailing(*A.interior(4096))
    values = A.coefficients[inside] if scale is None else A.coefficients[inside] / scale[inside].unsqueeze(1)
    short = [axis for axis in range(A.dim) if A.grid[axis] <= 2 * A.radii[axis] and not A.periodic[axis]]
    present = [math.prod(max(1 - abs(offset[a]) / A.grid[a], 1e-9) for a in short) for offset in A.offsets]
    return values.flatten(2).mean(2) / values.new_tensor(present)


def as_image(stencil: Tensor, offsets: Offsets, radii: Sequence[int] | None = None) -> Tensor:
    """Stencils (…, offsets) as dense arrays (…, 2r₀+1, 2r₁+1, …)."""
    steps = torch.tensor(offsets, device=stencil.device)
    radii = radii or [max(map(abs, along_axis)) for along_axis in zip(*offsets, strict=True)]
    image = stencil.new_zeros(*stencil.shape[:-1], *(2 * radius + 1 for radius in radii))
    image[trailing(*(steps[:, axis] + radius for axis, radius in enumerate(radii)))] = stencil
    return image


def symbol(image: Tensor, angles: Sequence[Tensor], even: Sequence[bool] | None = None) -> Tensor:
    """Return Σ c(o) exp(i o·θ) on the tensor grid `angles`; on axes marked `even`, only the part that is even in θ."""
    dim = len(angles)
    for axis, theta in enumerate(angles):
        radius = image.shape[-dim] // 2
        phases = torch.outer(torch.arange(-radius, radius + 1, dtype=theta.dtype), theta)
        waves = torch.cos(phases) if even and even[axis] else torch.exp(1j * phases)
        dtype = image.dtype.to_complex() if waves.is_complex() else image.dtype
        image = image.movedim(-dim, -1).to(dtype)
        image = torch.matmul(image, waves.to(image), out=empty_beside(image, *image.shape[:-1], len(theta)))
    return image


def unit_image(A: Operator, radii: Sequence[int] | None = None) -> tuple[Tensor, Tensor]:
    """Return the mean stencil as an image with largest entry one and a centre that is not negative, and that divisor.

    Networks read only this image, so they do not depend on the scale or sign of A.
    """
    stencil = mean_stencil(A)
    scale = stencil.abs().amax(1) * torch.where(stencil[:, A.centre].real < 0, -1, 1)
    return as_image(stencil / scale[:, None], A.offsets, radii), scale.view(-1, *(1,) * A.dim)
