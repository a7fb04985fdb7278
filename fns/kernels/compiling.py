"""Choosing the compiled form of a kernel, and passing tensors to it."""

from collections.abc import Callable, Sequence
from typing import Any

import numba
import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

Array = NDArray[Any]
Offsets = tuple[tuple[int, ...], ...]

NUMPY_TYPES = {
    torch.float32: np.float32,
    torch.float64: np.float64,
    torch.complex64: np.complex64,
    torch.complex128: np.complex128,
}


def jit(function: Callable[..., Any], reorder: bool = False) -> Any:
    """Compile on first use and cache on disk.

    By default sums keep their order, so that a stencil residual has the same bits as SciPy's `b - A @ x`.
    """
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy"}
    if reorder:
        options["fastmath"] = {"reassoc", "contract", "nsz"}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # no writable cache folder anywhere
        return numba.njit(**options)(function)


def jit_reordered(function: Callable[..., Any]) -> Any:
    return jit(function, reorder=True)


def runs_compiled(*tensors: Tensor | None) -> bool:
    tracking = torch.is_grad_enabled()
    return all(t is None or (t.is_cpu and not (tracking and t.requires_grad)) for t in tensors)


def host(tensor: Tensor) -> Array:
    """A contiguous NumPy view; a copy only where the tensor is strided or on another device."""
    return np.ascontiguousarray(tensor.numpy(force=True))


def empty(shape: Sequence[int], dtype: torch.dtype) -> Tensor:
    """An uninitialised CPU tensor. NumPy asks for huge pages, which makes first touch several times cheaper."""
    return torch.from_numpy(np.empty(tuple(shape), NUMPY_TYPES[dtype]))


def as_3d(values: Sequence[int], fill: int) -> tuple[int, ...]:
    """Kernels see every grid as three-dimensional, with leading axes of length one."""
    return (fill,) * (3 - len(values)) + tuple(int(value) for value in values)
