"""One-term corrections: find the transform that (nearly) diagonalises A, and multiply by a function of the symbol."""

from collections.abc import Callable

import torch
from torch import Tensor

from fns import transforms
from fns.kernels.vectors import multiply
from fns.operators.operator import Operator
from fns.operators.symbol import as_image, mean_stencil, symbol
from fns.preconditioners.inverse import Correction
from fns.preconditioners.transform import capacitance_matrix
from fns.preconditioners.transform.boundaries import find_boundaries, local_scale
from fns.runtime.compiling import trailing
from fns.structure.facts import Facts

# Symbols this small, relative to the largest stencil entry, are zero to rounding.
_NULL_SYMBOL = 2e-14

# Maps the symbol λ of the stencil with largest entry one to the multiplier ϑ. It may overwrite λ.
Multiplier = Callable[[Tensor], Tensor]


class Diagonalisation:
    """The approximation A ≈ window⁻¹ · T⁻¹ λ T · window⁻¹, where λ is the symbol of the mean stencil."""

    def __init__(self, A: Operator) -> None:
        self.A = A
        self.uniform = A.uniform
        self.scale = None if self.uniform else local_scale(A)
        stencil = mean_stencil(A, self.scale)
        self.sides = find_boundaries(A, stencil[0], self.scale)
        self.size = stencil.abs().amax(1).clamp_min(1e-300) * torch.where(stencil[:, A.centre].real < 0, -1, 1)
        self.image = as_image(stencil / self.size[:, None], A.offsets)
        self.axes = tuple(range(1, A.dim + 1))
        self.hermitian = A.hermitian
        if self.hermitian:
            self.image = (self.image + self.image.flip(self.axes).conj()) / 2

        bounded = [axis for axis in range(A.dim) if not A.periodic[axis]]
        tolerance = 1e-13 if self.uniform else 0.02
        self.even = all((self.image - self.image.flip(axis + 1)).abs().amax() <= tolerance for axis in bounded)
        sine_fits = self.even and (not A.is_constant or all(A.radii[axis] <= 1 for axis in bounded))
        dirichlet = all(self.sides[axis] == "dirichlet" for axis in bounded)
        self.uses_capacitance_matrix = (
            not sine_fits and dirichlet and self.uniform and capacitance_matrix.is_affordable(A)
        )
        # Exact, up to the fit of the sides.
        self.fits = self.uniform and (sine_fits or self.uses_capacitance_matrix)

    def correction(self, multiplier: Multiplier) -> Correction:
        if self.uses_capacitance_matrix:
            return self._bounded(multiplier)
        transform = transforms.SeparableTransform(self.sides, self.A.grid)
        theta = multiplier(self._separable_symbol(transform)).div_(self.size.view(-1, *(1,) * self.A.dim))
        window = None if self.scale is None else self.scale.rsqrt()

        def apply(r: Tensor) -> Tensor:
            spectrum = transform.forward(r if window is None else multiply(r, window))
            e = transform.inverse(multiply(spectrum, theta, overwrite=True))
            e = e if r.is_complex() else e.real.contiguous()
            return e if window is None else multiply(e, window, overwrite=True)

        sides = "/".join(dict.fromkeys(self.sides))
        return Correction(apply, f"transform for {sides} boundaries", theta, window)

    def _separable_symbol(self, transform: transforms.SeparableTransform) -> Tensor:
        A, angles = self.A, transform.frequencies()
        values = symbol(self.image, angles, [not wraps for wraps in A.periodic])
        values = values.real if self.hermitian else values
        if not self.even and not self.hermitian:
            values = self._with_drift(values, angles)
        if self.scale is not None:
            values = self._away_from_resonance(values)
        return _without_zeros(values)

    def _with_drift(self, values: Tensor, angles: list[Tensor]) -> Tensor:
        """Sines cannot carry the phase of a convection term, but they can carry its size."""
        squared = values.abs().square()
        for axis, theta in enumerate(angles):
            if not self.A.periodic[axis]:
                radius = self.A.radii[axis]
                along = self.image.movedim(axis + 1, 1).reshape(len(values), 2 * radius + 1, -1).sum(2)
                drift = (along * torch.arange(-radius, radius + 1, device=along.device)).sum(1).abs()
                term = torch.outer(drift, torch.sin(theta).to(drift)).square()
                squared = squared + term.view(len(values), *(-1 if a == axis else 1 for a in range(self.A.dim)))
        return torch.where(values == 0, 1, torch.sgn(values)) * squared.sqrt()

    def _away_from_resonance(self, values: Tensor) -> Tensor:
        """Where the wavenumber varies, the mean stencil's resonances are not A's: blur them by that variation."""
        assert self.scale is not None
        if not Facts(self.A).oscillatory:
            return values.abs() if self.hermitian else values  # the mean of a definite operator may not be definite
        inside = trailing(*self.A.interior(4096))
        spread = (self.A.coefficients[inside].sum(1) / self.scale[inside] / self.size).real.std(correction=0)
        if self.A.dtype.is_complex and values.is_complex():
            return torch.complex(values.real, torch.copysign(values.imag.abs().maximum(spread), values.imag))
        return torch.sgn(values) * values.abs().maximum(spread)

    def _bounded(self, multiplier: Multiplier) -> Correction:
        A = self.A
        values = symbol(
            self.image, transforms.fft_frequencies(capacitance_matrix.periodic_box(A), not A.dtype.is_complex)
        )
        values = values.real if self.hermitian else values
        point_symmetric = bool((self.image - self.image.flip(self.axes)).abs().amax() <= 1e-15)
        # A zero of the periodic symbol is not a zero of A: nudging it changes A by less than the iteration notices.
        theta = multiplier(torch.where(values.abs() < 1e-12, 1e-10, values))
        unit_solve = capacitance_matrix.with_capacitance_matrix(A, theta, self.image.sum(self.axes), point_symmetric)
        size = self.size.view(-1, *(1,) * A.dim)
        return Correction(lambda r: unit_solve(r).div_(size), "FFT with a capacitance matrix", theta)


def _without_zeros(values: Tensor) -> Tensor:
    """Treat null modes like the smoothest other mode, so that H stays finite and invertible."""
    threshold = max(_NULL_SYMBOL, torch.finfo(values.dtype).eps)
    if values.real.amin() > threshold or (size := values.abs()).amin() > threshold:
        return values
    null = size <= threshold
    return torch.where(null, size.masked_fill(null, 1.0).amin(), values)
