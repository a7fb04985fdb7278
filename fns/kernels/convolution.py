"""The small 2D convolutions of the learned smoothers."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from fns.runtime.compiling import Array, empty, host, jit_reordered
from fns.runtime.threads import split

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


@jit_reordered
def _kernel_gradient(out: Array, padded: Array, grad: Array) -> None:
    outputs, inputs, size, _ = out.shape
    zero = out[0, 0, 0, 0]
    for i in range(grad.shape[1]):
        for o in range(outputs):
            g = grad[o, i]
            for c in range(inputs):
                for d in range(size):
                    x = padded[c, i + d]
                    s0 = s1 = s2 = s3 = s4 = s5 = s6 = zero
                    for k in range(len(g)):
                        s0, s1, s2, s3 = (
                            s0 + g[k] * x[k],
                            s1 + g[k] * x[k + 1],
                            s2 + g[k] * x[k + 2],
                            s3 + g[k] * x[k + 3],
                        )
                        s4, s5, s6 = s4 + g[k] * x[k + 4], s5 + g[k] * x[k + 5], s6 + g[k] * x[k + 6]
                    for tap, total in enumerate((s0, s1, s2, s3, s4, s5, s6)):
                        out[o, c, d, tap] += total


def _padded(x: Tensor, radius: int) -> Array:
    return host(torch.nn.functional.pad(x, (radius, _TAPS - 1 - radius, radius, radius)))


class _Compiled(torch.autograd.Function):
    """A convolution in compiled loops. With so few channels, they are several times faster than torch's."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, kernels: Tensor) -> Tensor:
        ctx.save_for_backward(x, kernels)
        batch, _, height, width = x.shape
        out = empty((batch, kernels.shape[1], height, width), x.dtype)
        padded = _padded(x, kernels.shape[-1] // 2)
        weights = np.zeros((*kernels.shape[:-1], _TAPS), padded.dtype)
        weights[..., : kernels.shape[-1]] = host(kernels)
        for b in range(batch):
            split(_correlate, height, height * width, out.numpy()[b], padded[b], weights[b])
        return out

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, Tensor]:
        x, kernels = ctx.saved_tensors
        size = kernels.shape[-1]
        padded = _padded(x, size // 2)
        sums = np.zeros((*kernels.shape[:-1], _TAPS), padded.dtype)
        for arrays in zip(sums, padded, host(grad), strict=True):
            _kernel_gradient(*arrays)
        grad_x = convolve(grad, kernels.transpose(1, 2).flip(3, 4)) if ctx.needs_input_grad[0] else None
        return grad_x, torch.from_numpy(sums[..., :size])


def convolve(x: Tensor, kernels: Tensor) -> Tensor:
    """Zero-padded correlation of x (batch, in, h, w) with kernels (batch or 1, out, in, k, k), for odd k up to 7."""
    batch, _, height, width = x.shape
    kernels = kernels.expand(batch, -1, -1, -1, -1)
    if x.is_cpu:
        return _Compiled.apply(x, kernels)
    radius = kernels.shape[-1] // 2
    out = torch.conv2d(x.reshape(1, -1, height, width), kernels.flatten(0, 1), padding=radius, groups=batch)
    return out.view(batch, -1, height, width)
