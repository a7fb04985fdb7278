"""One step towards the solution of (L − V) e = f, for complex vectors (batch, *grid)."""

import numpy as np
import torch
from torch import Tensor

from fns.runtime.compiling import Array, along, host, jit_reordered, runs_compiled, uint64
from fns.runtime.threads import split

_TINY = 1e-30


@jit_reordered
def _finish(start: int, stop: int, f: Array, direction: Array, image: Array, potential: Array) -> tuple[complex, float]:
    real = imaginary = size = f[0].real - f[0].real
    for k in range(uint64(start), uint64(stop)):
        image[k] = value = image[k] - potential[k] * direction[k]
        overlap = np.conj(value) * f[k]
        real, imaginary = real + overlap.real, imaginary + overlap.imag
        size += value.real * value.real + value.imag * value.imag
    return complex(real, imaginary), size


@jit_reordered
def _advance(start: int, stop: int, e: Array, f: Array, direction: Array, image: Array, step: complex) -> None:
    for k in range(uint64(start), uint64(stop)):
        e[k] += step * direction[k]
        f[k] -= step * image[k]


def _descend(e: Array, f: Array, direction: Array, image: Array, potential: Array) -> None:
    overlap, size = np.sum(split(_finish, len(f), 3 * len(f), f, direction, image, potential), 0)
    split(_advance, len(f), 3 * len(f), e, f, direction, image, f.dtype.type(overlap / (size + _TINY)))


def shortest_step(f: Tensor, image: Tensor) -> Tensor:
    """Return for each vector of the batch the step that makes f − step · image shortest."""
    overlap, size = (torch.linalg.vecdot(image.flatten(1), vector.flatten(1)) for vector in (f, image))
    return along(overlap / (size.real + _TINY), 0, f.ndim)


def descend(
    e: Tensor, f: Tensor, direction: Tensor, bent: Tensor, potential: Tensor, step: Tensor | None
) -> tuple[Tensor, Tensor]:
    """Return the new e and residual f, given L · direction as `bent`. It may overwrite all three.

    A `step` of None takes `shortest_step`.
    """
    if step is None and runs_compiled(e, f, direction, bent, potential):
        arrays = [host(vector) for vector in (e, f, direction, bent)]
        for error, left, step_along, image_of in zip(
            *(vector.reshape(len(vector), -1) for vector in arrays), strict=True
        ):
            _descend(error, left, step_along, image_of, host(potential).ravel())
        return torch.from_numpy(arrays[0]), torch.from_numpy(arrays[1])
    image = bent - potential * direction
    step = shortest_step(f, image) if step is None else step
    return e + step * direction, f - step * image
