"""Right-hand sides in the user's form, and solutions back in that form."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from fns.errors import InputError, require_unmasked
from fns.kernels.vectors import extremes, in_rows
from fns.runtime.compiling import portable


@dataclass(frozen=True)
class Form:
    """How a vector arrived. `single` says that its type was narrower than double precision."""

    shape: tuple[int, ...]
    kind: type
    single: bool
    device: torch.device
    has_double: bool = True

    def restore(self, columns: Tensor) -> Any:
        if self.kind is Tensor:
            return columns.T.reshape(self.shape).to(self.device).contiguous()
        values = in_rows(columns.T).reshape(self.shape)
        return values.tolist() if self.kind is list else values.numpy(force=True)


def as_columns(name: str, value: Any, size: int, grid: tuple[int, ...] | None) -> tuple[Tensor, Form]:
    """Return (columns, size) in double precision. It may share memory with `value`, so it must not be written to."""
    kind = Tensor if isinstance(value, Tensor) else list if isinstance(value, list | tuple) else np.ndarray
    if isinstance(value, Tensor):
        tensor = portable(value if value.layout == torch.strided else value.to_dense())
        single = (tensor.is_floating_point() or tensor.is_complex()) and torch.finfo(tensor.dtype).bits < 64
        tensor = tensor.to(torch.complex128 if tensor.is_complex() else torch.float64)
    else:
        require_unmasked(name, value)
        array = np.asarray(value.toarray() if scipy.sparse.issparse(value) else value)
        if array.dtype.kind not in "biufc":
            raise TypeError(
                f"{name} must be a list, array or tensor of numbers, got {type(value).__name__} of {array.dtype}"
            )
        single = array.dtype.kind in "fc" and np.finfo(array.dtype).bits < 64
        tensor = torch.from_numpy(np.require(array, complex if array.dtype.kind == "c" else float, ["C", "W"]))
    shape = tuple(tensor.shape)
    as_field = shape == grid or (grid is None and math.prod(shape) == size and len(shape) > 1)
    if not as_field and not (len(shape) in (1, 2) and shape[0] == size and tensor.numel()):
        shapes = f"({size},) or ({size}, k)" + (f" or {grid}" if grid else "")
        raise InputError(f"{name} has shape {shape}, but A has {size} rows: it needs shape {shapes}")
    device = value.device if isinstance(value, Tensor) else tensor.device
    return tensor.reshape(size, -1).T, Form(shape, kind, single, device, has_double=device == tensor.device)


def largest_entry(name: str, vector: Tensor) -> float:
    low, high = extremes(torch.view_as_real(vector) if vector.is_complex() else vector)
    if not (math.isfinite(low) and math.isfinite(high)):
        raise InputError(f"{name} has a NaN or inf at index {int(vector.isfinite().flatten().int().argmin())}")
    return max(-low, high)
