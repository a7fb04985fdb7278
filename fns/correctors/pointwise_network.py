"""A small network applied at every grid point or frequency, which is what lets a model run on any grid."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor, nn

from fns.runtime.compiling import Array, empty, host, jit_reordered, runs_compiled
from fns.runtime.threads import split

_BLOCK = 256


@jit_reordered
def _evaluate(start: int, stop: int, out: Array, x: Array, weights: Array, sizes: Array) -> None:
    # A block of points passes through all layers while it is in cache.
    source, target = np.zeros((weights.shape[1], _BLOCK), x.dtype), np.zeros((weights.shape[1], _BLOCK), x.dtype)
    zero = source[0, 0]
    for first in range(start, stop, _BLOCK):
        count, base = np.uint64(min(_BLOCK, stop - first)), np.uint64(first)
        for i in range(sizes[0]):
            for k in range(count):
                source[i, k] = x[i, base + k]
        for layer in range(len(sizes) - 1):
            for o in range(sizes[layer + 1]):
                row = weights[layer, o]
                for k in range(_BLOCK):
                    target[o, k] = row[-1]
                for i in range(0, sizes[layer], 4):  # weights are padded with zeros to a multiple of four
                    a, b, c, d = row[i], row[i + 1], row[i + 2], row[i + 3]
                    for k in range(_BLOCK):
                        target[o, k] += (
                            a * source[i, k] + b * source[i + 1, k] + c * source[i + 2, k] + d * source[i + 3, k]
                        )
                if layer < len(sizes) - 2:
                    for k in range(_BLOCK):
                        target[o, k] = max(target[o, k], zero)
            source, target = target, source
        for o in range(len(out)):
            for k in range(count):
                out[o, base + k] = source[o, k]


class PointwiseNetwork(nn.Module):
    """A ReLU network from (inputs, …) to (outputs, …). Its output starts near zero."""

    def __init__(self, inputs: int, hidden: Sequence[int], outputs: int) -> None:
        super().__init__()
        self.sizes = [inputs, *hidden, outputs]
        self.layers = nn.ModuleList(nn.Linear(a, b) for a, b in pairwise(self.sizes))
        with torch.no_grad():
            for parameter in self.layers[-1].parameters():
                parameter.mul_(0.01)

    def forward(self, features: Tensor) -> Tensor:
        layers: list[nn.Linear] = list(self.layers)  # type: ignore[arg-type]
        x = features.flatten(1).to(layers[0].weight.dtype)
        if runs_compiled(x, layers[0].weight):
            x = self._compiled(x, layers)
        else:
            for layer in layers:
                x = torch.addmm(layer.bias[:, None], layer.weight, x)
                x = x if layer is layers[-1] else x.relu()
        return x.view(-1, *features.shape[1:]).to(features.dtype)

    def _compiled(self, x: Tensor, layers: list[nn.Linear]) -> Tensor:
        inputs = host(x)
        width = -(-max(self.sizes) // 4) * 4
        weights = np.zeros((len(layers), width, width + 1), inputs.dtype)
        for packed, layer in zip(weights, layers, strict=True):
            packed[: layer.out_features, : layer.in_features] = host(layer.weight)
            packed[: layer.out_features, -1] = host(layer.bias)
        out = empty((self.sizes[-1], x.shape[1]), x.dtype)
        split(_evaluate, x.shape[1], x.shape[1], out.numpy(), inputs, weights, np.array(self.sizes))
        return out
