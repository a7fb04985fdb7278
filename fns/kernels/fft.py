"""Fast transforms on NumPy arrays: ducc0 where it is installed, otherwise SciPy.

ducc0 is about 1.5 times faster, and 4 times faster on lengths with large prime factors. It is optional because its
licence is the GPL.
"""

import scipy.fft

from fns.kernels import pages
from fns.kernels.compiling import Array
from fns.kernels.threads import workers

try:
    from ducc0 import fft as ducc
except ImportError:
    ducc = None


def _target(x: Array, overwrite: bool) -> Array:
    return x if overwrite else pages.empty(x.shape, x.dtype)


def trigonometric(x: Array, family: str, number: int, axes: tuple[int, ...], overwrite: bool) -> Array:
    """The orthonormal "dst" or "dct" of type `number`, on real x."""
    if ducc is None:
        transform = getattr(scipy.fft, family + "n")
        return transform(x, number, axes=axes, norm="ortho", overwrite_x=overwrite, workers=workers(x.size))
    return getattr(ducc, family)(x, number, axes=axes, inorm=1, out=_target(x, overwrite), nthreads=workers(x.size))


def forward(x: Array, axes: tuple[int, ...], overwrite: bool = False) -> Array:
    """The FFT; half of the last axis if x is real."""
    threads = workers(x.size)
    if ducc is None:
        transform = scipy.fft.fftn if x.dtype.kind == "c" else scipy.fft.rfftn
        return transform(x, axes=axes, workers=threads, overwrite_x=overwrite)
    if x.dtype.kind == "c":
        return ducc.c2c(x, axes=axes[::-1], nthreads=threads, out=_target(x, overwrite))
    return ducc.r2c(x, axes=axes, nthreads=threads)


def inverse(spectrum: Array, axes: tuple[int, ...], real_length: int | None) -> Array:
    """Undo `forward`, destroying `spectrum`. `real_length` is the last axis of a real signal."""
    threads = workers(spectrum.size * (2 if real_length else 1))
    if ducc is None:
        if real_length is None:
            return scipy.fft.ifftn(spectrum, axes=axes, workers=threads, overwrite_x=True)
        lengths = [*(spectrum.shape[axis] for axis in axes[:-1]), real_length]
        return scipy.fft.irfftn(spectrum, lengths, axes=axes, workers=threads, overwrite_x=True)
    options = {"forward": False, "inorm": 2, "nthreads": threads}
    if real_length is None:
        return ducc.c2c(spectrum, axes=axes[::-1], out=spectrum, **options)
    return ducc.c2r(spectrum, axes=axes, lastsize=real_length, allow_overwriting_input=True, **options)
