"""Fast transforms on NumPy arrays: ducc0 where it is installed, otherwise SciPy.

ducc0 is faster, most of all on lengths with large prime factors. It is optional because its licence is the GPL.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.fft

from fns.runtime import pages
from fns.runtime.compiling import Array
from fns.runtime.threads import split, workers

try:
    from ducc0 import fft as ducc
except ImportError:
    ducc = None

# So many bytes of a transform are as much work as one grid point of a stencil's product.
_BYTES_PER_POINT = 3


def _target(x: Array, overwrite: bool) -> Array:
    return x if overwrite else pages.empty(x.shape, x.dtype)


def _in_threads(transform: Callable[..., Array], x: Array, axes: tuple[int, ...], out: Array) -> Array:
    """ducc0's own threads would have to be woken, and would then compete with ours."""
    points = x.nbytes // _BYTES_PER_POINT
    if workers(points) == 1:
        return transform(x, axes=axes, out=out)
    others = [a for a in range(x.ndim) if a not in axes and x.shape[a] >= 8 * workers(points)]
    if not others and len(axes) > 1:
        return _in_threads(transform, _in_threads(transform, x, axes[1:], out), axes[:1], out)
    if not others:
        return transform(x, axes=axes, out=out)

    def share(start: int, stop: int) -> None:
        part = (*(slice(None),) * others[0], slice(start, stop))
        transform(x[part], axes=axes, out=out[part])

    split(share, x.shape[others[0]], points)
    return out


def trigonometric(x: Array, family: str, number: int, axes: tuple[int, ...], overwrite: bool) -> Array:
    """Return the orthonormal "dst" or "dct" of type `number`, on real x."""
    if ducc is None:
        transform = getattr(scipy.fft, family + "n")
        return transform(x, number, axes=axes, norm="ortho", overwrite_x=overwrite, workers=workers(x.size))
    return _in_threads(functools.partial(getattr(ducc, family), type=number, inorm=1), x, axes, _target(x, overwrite))


def in_place(x: Array, family: str, number: int, axes: tuple[int, ...]) -> None:
    """`trigonometric` on one thread."""
    if ducc is None:
        x[...] = getattr(scipy.fft, family + "n")(x, number, axes=axes, norm="ortho", overwrite_x=True)
    else:
        getattr(ducc, family)(x, number, axes, 1, x)


def _complex(x: Array, axes: tuple[int, ...], out: Array, **options: Any) -> Array:
    return _in_threads(functools.partial(ducc.c2c, **options), x, axes[::-1], out) if axes else x


def forward(x: Array, axes: tuple[int, ...], overwrite: bool = False) -> Array:
    """Return the FFT; half of the last axis if x is real."""
    if ducc is None:
        transform = scipy.fft.fftn if x.dtype.kind == "c" else scipy.fft.rfftn
        return transform(x, axes=axes, workers=workers(x.size), overwrite_x=overwrite)
    if x.dtype.kind == "c":
        return _complex(x, axes, _target(x, overwrite))
    half = pages.empty((*x.shape[:-1], x.shape[-1] // 2 + 1), np.result_type(x, np.complex64))
    return _complex(_in_threads(ducc.r2c, x, axes[-1:], half), axes[:-1], half)


def inverse(spectrum: Array, axes: tuple[int, ...], real_length: int | None) -> Array:
    """Undo `forward`, destroying `spectrum`. `real_length` is the last axis of a real signal."""
    if ducc is None:
        threads = workers(spectrum.size * (2 if real_length else 1))
        if real_length is None:
            return scipy.fft.ifftn(spectrum, axes=axes, workers=threads, overwrite_x=True)
        lengths = [*(spectrum.shape[axis] for axis in axes[:-1]), real_length]
        return scipy.fft.irfftn(spectrum, lengths, axes=axes, workers=threads, overwrite_x=True)
    options = {"forward": False, "inorm": 2}
    if real_length is None:
        return _complex(spectrum, axes, spectrum, **options)
    spectrum = _complex(spectrum, axes[:-1], spectrum, **options)
    out = pages.empty((*spectrum.shape[:-1], real_length), spectrum.real.dtype)
    return _in_threads(functools.partial(ducc.c2r, lastsize=real_length, **options), spectrum, axes[-1:], out)
