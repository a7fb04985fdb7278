"""Choosing the compiled form of a kernel, and passing tensors to it."""

from collections.abc import Callable, Sequence
from typing import Any

import numba
import numpy as np
import torch
from numba import extending
from numpy.typing import NDArray
from torch import Tensor

from fns.runtime import pages
from fns.runtime.cache import cached

Array = NDArray[Any]
# An index into the grid axes of an array.
Box = tuple[Any, ...]
# Casts for indices in kernels, where the type checker cannot follow Numba.
int64: Any = np.int64
uint64: Any = np.uint64
# Likewise: a kernel calls an intrinsic without the first argument of its definition.
intrinsic: Any = extending.intrinsic
Offsets = tuple[tuple[int, ...], ...]

# Up to this many unknowns, NumPy reads a matrix in no time, and a first solve is spared compiling for that.
SMALL = 10_000
# Up to this many, the same holds for a product by SciPy.
TINY = 1000

NUMPY_TYPES = {
    torch.float32: np.float32,
    torch.float64: np.float64,
    torch.complex64: np.complex64,
    torch.complex128: np.complex128,
}


def jit(function: Callable[..., Any], **options: Any) -> Any:
    """Compile on first use and cache on disk.

    By default sums keep their order, so that a stencil residual has the same bits as SciPy's `b - A @ x`.
    """
    options["no_cfunc_wrapper"] = True  # nothing calls them from C, and it takes time to compile
    return cached(numba.njit(nogil=True, error_model="numpy", **options)(function))


def jit_reordered(function: Callable[..., Any]) -> Any:
    return jit(function, fastmath={"reassoc", "contract", "nsz"})


def jit_fused(function: Callable[..., Any]) -> Any:
    """Products may fuse with sums, which otherwise keep their order."""
    return jit(function, fastmath={"contract"})


def jit_called(function: Callable[..., Any]) -> Any:
    """Compile a helper with long loops that only kernels call."""
    return jit(function, no_cpython_wrapper=True)


def jit_inlined(function: Callable[..., Any]) -> Any:
    """Compile a short helper that only kernels call."""
    return jit(function, forceinline=True, no_cpython_wrapper=True)


def runs_compiled(*tensors: Tensor | None) -> bool:
    for tensor in tensors:  # a plain loop, because this runs before every kernel
        if tensor is not None and (not tensor.is_cpu or (tensor.requires_grad and torch.is_grad_enabled())):
            return False
    return True


def host(tensor: Tensor) -> Array:
    """Return a contiguous NumPy view; a copy only where the tensor is strided or on another device."""
    plain = tensor.is_cpu and not (tensor.requires_grad or tensor.is_conj() or tensor.is_neg())
    return np.ascontiguousarray(tensor.numpy() if plain else tensor.numpy(force=True))


def empty(shape: Sequence[int], dtype: torch.dtype) -> Tensor:
    """Return an uninitialised CPU tensor."""
    return torch.from_numpy(pages.empty(tuple(shape), NUMPY_TYPES[dtype]))


def empty_beside(like: Tensor, *shape: int) -> Tensor:
    """Return an uninitialised tensor of the type and device of `like`."""
    return empty(shape, like.dtype) if like.is_cpu else like.new_empty(shape)


def trailing(*indices: Any) -> Box:
    """Return an index that applies to the last axes, however many batch axes come first."""
    return (..., *indices)


def along(values: Any, axis: int, dim: int) -> Any:
    """Return a 1D array or tensor, shaped to broadcast along `axis` of a grid with `dim` axes."""
    return values.reshape(-1, *(1,) * (dim - axis - 1))


def grid_mean(values: Tensor, dim: int) -> Tensor:
    """Return the mean over the last `dim` axes, which keep a length of one."""
    return values.mean(tuple(range(-dim, 0)), keepdim=True)


def resized(grid: tuple[int, ...], axis: int, length: int) -> tuple[int, ...]:
    return (*grid[:axis], length, *grid[axis + 1 :])


def as_3d(values: Sequence[int], fill: int) -> tuple[int, ...]:
    """Kernels see every grid as three-dimensional, with leading axes of length one."""
    return (fill,) * (3 - len(values)) + tuple(int(value) for value in values)


def portable(tensor: Tensor) -> Tensor:
    """Return the tensor, moved to the CPU if its device has no double precision (Apple's MPS)."""
    if not tensor.is_cpu:
        try:
            tensor.new_empty(0, dtype=torch.float64)
        except (TypeError, RuntimeError):
            return tensor.cpu()
    return tensor
