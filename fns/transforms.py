"""The transforms T of the correction: the FFT, and the sine and cosine transforms that fit each kind of side.

All act on the trailing axes of a tensor, so leading batch and term axes pass through.
"""

import functools
import math
from dataclasses import dataclass
from typing import Any

import scipy.fft
import torch
from torch import Tensor

from fns.kernels import fft as fast
from fns.kernels.windows import padding
from fns.runtime.compiling import Array, host, runs_compiled, trailing
from fns.runtime.concurrency import cached_property

# Up to this length the torch form multiplies by the dense basis, which beats a padded FFT.
_DENSE_LENGTH = 256


def fast_length(n: int) -> int:
    return scipy.fft.next_fast_len(n, real=True)


def fft(x: Tensor, dim: int, overwrite: bool = False) -> Tensor:
    """Return the FFT over the last `dim` axes; for real x, half of the last axis."""
    axes = tuple(range(x.ndim - dim, x.ndim))
    if runs_compiled(x):
        return torch.from_numpy(fast.forward(host(x), axes, overwrite))
    return torch.fft.fftn(x, dim=axes) if x.is_complex() else torch.fft.rfftn(x, dim=axes)


def ifft(spectrum: Tensor, box: tuple[int, ...], real: bool) -> Tensor:
    """Undo `fft`. The contents of `spectrum` may be destroyed."""
    axes = tuple(range(spectrum.ndim - len(box), spectrum.ndim))
    if runs_compiled(spectrum):
        return torch.from_numpy(fast.inverse(host(spectrum), axes, box[-1] if real else None))
    return torch.fft.irfftn(spectrum, box, dim=axes) if real else torch.fft.ifftn(spectrum, dim=axes)


def fft_frequencies(box: tuple[int, ...], real: bool) -> list[Tensor]:
    """Angles per axis, in the layout of `fft`."""
    last = torch.fft.rfftfreq if real else torch.fft.fftfreq
    per_axis = [*(torch.fft.fftfreq(n, dtype=torch.float64) for n in box[:-1]), last(box[-1], dtype=torch.float64)]
    return [2 * math.pi * frequencies for frequencies in per_axis]


def pad_to(x: Tensor, box: tuple[int, ...]) -> Tensor:
    return torch.nn.functional.pad(x, padding(x.shape[-len(box) :], box))


def crop_to(x: Tensor, grid: tuple[int, ...]) -> Tensor:
    return x[trailing(*(slice(n) for n in grid))]


@dataclass(frozen=True)
class _Modes:
    """The modes of one side: mode k at point j is sin or cos of π (j + point_shift)(k + mode_shift) / (n + extra)."""

    family: str
    forward_type: int
    inverse_type: int
    point_shift: float
    mode_shift: float
    extra: int = 0


# Named by the sides they fit. A "wall" is a zero half a cell outside the grid; "dirichlet" is one a whole cell out.
_MODES = {
    "dirichlet": _Modes("dst", 1, 1, 1.0, 1.0, extra=1),
    "wall": _Modes("dst", 2, 3, 0.5, 1.0),
    "neumann": _Modes("dct", 2, 3, 0.5, 0.0),
    "wall-neumann": _Modes("dst", 4, 4, 0.5, 0.5),
    "neumann-wall": _Modes("dct", 4, 4, 0.5, 0.5),
}
SIDES = (*_MODES, "periodic")


def _through_fft(x: Tensor, modes: _Modes, inverse: bool) -> Tensor:
    """Return the orthonormal transform of the last axis of real x, as a zero-padded FFT between two phase shifts."""
    n = x.shape[-1]
    length = n + modes.extra
    index = torch.arange(n, dtype=torch.float64, device=x.device)
    # The constant and the alternating mode have twice the energy of the others.
    weights = torch.where((index + modes.mode_shift) % length == 0, 1.0, 2.0).double().div(length).sqrt()
    source, target = (modes.mode_shift, modes.point_shift) if inverse else (modes.point_shift, modes.mode_shift)
    before = torch.exp(-1j * math.pi / length * index * target) * (weights if inverse else 1)
    after = torch.exp(-1j * math.pi / length * source * (index + target)) * (1 if inverse else weights)
    dtype = x.dtype.to_complex()
    sums = torch.fft.fft(x * before.to(dtype), 2 * length)[..., :n] * after.to(dtype)
    return sums.real if modes.family == "dct" else -sums.imag


@functools.lru_cache(maxsize=64)
def _dense_basis(modes: _Modes, n: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    return _through_fft(torch.eye(n, dtype=torch.float64), modes, inverse=False).to(device, dtype).contiguous()


def _compiled(x: Tensor, modes: _Modes, axes: tuple[int, ...], inverse: bool, overwrite: bool) -> Tensor:
    values, number = host(x), modes.inverse_type if inverse else modes.forward_type
    if not x.is_complex():
        return torch.from_numpy(fast.trigonometric(values, modes.family, number, axes, overwrite))
    parts = fast.trigonometric(values[..., None].view(values.real.dtype), modes.family, number, axes, overwrite)
    return torch.from_numpy(parts.view(values.dtype)[..., 0])


class _Orthogonal(torch.autograd.Function):
    """The compiled transform where a gradient is needed; its adjoint is its inverse."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, modes: _Modes, axes: tuple[int, ...], inverse: bool) -> Tensor:
        ctx.back = modes, axes, not inverse
        return _compiled(x, modes, axes, inverse, overwrite=False)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None, None]:
        return _trigonometric(grad, *ctx.back), None, None, None


def _trigonometric(x: Tensor, modes: _Modes, axes: tuple[int, ...], inverse: bool, overwrite: bool = False) -> Tensor:
    if runs_compiled(x):
        return _compiled(x, modes, axes, inverse, overwrite)
    if x.is_complex() and x.is_cpu:
        return _Orthogonal.apply(x, modes, axes, inverse)
    if x.is_complex():
        return torch.complex(*(_trigonometric(part, modes, axes, inverse) for part in (x.real, x.imag)))
    for axis in axes:
        x = x.movedim(axis, -1)
        if x.shape[-1] <= _DENSE_LENGTH:
            basis = _dense_basis(modes, x.shape[-1], x.dtype, x.device)
            x = x @ (basis.T if inverse else basis)
        else:
            x = _through_fft(x, modes, inverse)
        x = x.movedim(-1, axis)
    return x


@dataclass(frozen=True)
class SeparableTransform:
    """One transform for each axis. `sides` holds "periodic", a key of `_MODES`, or "" for no transform."""

    sides: tuple[str, ...]
    grid: tuple[int, ...]

    def frequencies(self) -> list[Tensor]:
        angles = []
        for side, n in zip(self.sides, self.grid, strict=True):
            index = torch.arange(n, dtype=torch.float64)
            if side == "periodic":
                angles.append(2 * math.pi * index / n)
            else:
                angles.append(math.pi * (index + _MODES[side].mode_shift) / (n + _MODES[side].extra))
        return angles

    def forward(self, x: Tensor, overwrite: bool = False) -> Tensor:
        return self._apply(x, inverse=False, overwrite=overwrite)

    def inverse(self, spectrum: Tensor, overwrite: bool = False) -> Tensor:
        return self._apply(spectrum, inverse=True, overwrite=overwrite)

    @cached_property
    def _on_parts(self) -> list[tuple[_Modes, tuple[int, ...]]]:
        """Each kind of modes with its axes, counted from the end of a complex array that is viewed as real."""
        places = range(-1 - len(self.grid), -1)
        kinds = sorted(set(self.sides) - {""})
        return [(_MODES[k], tuple(a for a, side in zip(places, self.sides, strict=True) if side == k)) for k in kinds]

    def filter_in_place(self, values: Array, multiplier: Array) -> None:
        """Compute T⁻¹(multiplier ⊙ T values) with little overhead, for a complex array without periodic axes."""
        parts = values[..., None].view(values.real.dtype)
        for modes, axes in self._on_parts:
            fast.in_place(parts, modes.family, modes.forward_type, axes)
        values *= multiplier
        for modes, axes in self._on_parts:
            fast.in_place(parts, modes.family, modes.inverse_type, axes)

    def _apply(self, x: Tensor, inverse: bool, overwrite: bool = False) -> Tensor:
        first = x.ndim - len(self.grid)
        for side in sorted(set(self.sides) - {""}):
            axes = tuple(first + axis for axis, other in enumerate(self.sides) if other == side)
            if side == "periodic":
                x = (torch.fft.ifftn if inverse else torch.fft.fftn)(x, dim=axes, norm="ortho")
            else:
                x = _trigonometric(x, _MODES[side], axes, inverse, overwrite)
        return x
