"""The small 2D convolutions of the learned smoothers."""

import numpy as np
import torch
from torch import Tensor

from fns.kernels.compiling import Array, empty, host, jit_reordered, runs_compiled
from fns.kernels.threads import split

# Kernel rows are padded to this many taps, so that one unrolled loop serves every size up to it.
_TAPS = 7


@jit_reordered
def _correlate(start: int, stop: int, out: Array, padded: Array, weights: Array) -> None:
    outputs, inputs, size, _ = weights.shape
    for i in range(start, stop):
        for o in range(outputs):
            target = out[o, i]
            target[:] = 0
            for c in range(inputs):
                for d in range(size):
                    x, w = padded[c, i + d], weights[o, c, d]
                    w0, w1, w2, w3, w4, w5, w6 = w[0], w[1], w[2], w[3], w[4], w[5], w[6]
                    for k in range(len(target)):
                        left = w0 * x[k] + w1 * x[k + 1] + w2 * x[k + 2] + w3 * x[k + 3]
                        target[k] += left + w4 * x[k + 4] + w5 * x[k + 5] + w6 * x[k + 6]


def convolve(x: Tensor, kernels: Tensor) -> Tensor:
    """Zero-padded correlation of x (batch, in, h, w) with kernels (batch or 1, out, in, k, k), for odd k up to 7."""
    batch, _, height, width = x.shape
    radius = kernels.shape[-1] // 2
    kernels = kernels.expand(batch, -1, -1, -1, -1)
    if not runs_compiled(x, kernels):
        out = torch.conv2d(x.reshape(1, -1, height, width), kernels.flatten(0, 1), padding=radius, groups=batch)
        return out.view(batch, -1, height, width)
    out = empty((batch, kernels.shape[1], height, width), x.dtype)
    padded = host(torch.nn.functional.pad(x, (radius, _TAPS - 1 - radius, radius, radius)))
    weights = np.zeros((*kernels.shape[:-1], _TAPS), padded.dtype)
    weights[..., : kernels.shape[-1]] = host(kernels)
    for b in range(batch):
        split(_correlate, height, height * width, out.numpy()[b], padded[b], weights[b])
    return out
