"""What the window networks read. All of it comes from the stencil entries, and none depends on their scale."""

import numpy as np
import torch
from torch import Tensor

from fns.kernels.compiling import empty_beside, host
from fns.kernels.rows import bounded_inverse
from fns.operators.operator import Operator, unit_offset

WINDOW_FEATURES = 6
_NEAR, _FAR = 1, 4
_LLOYD_STEPS = 8


def neighbour_mean(A: Operator) -> Operator:
    """The mean of a point and its nearest neighbours on A's grid, with zeros outside."""
    offsets = tuple(sorted({unit_offset(A.dim, axis, step) for axis in range(A.dim) for step in (-1, 0, 1)}))
    weights = A.diagonal.real.new_full((1, len(offsets), *(1,) * A.dim), 1 / len(offsets))
    return Operator(offsets, weights, A.grid, A.periodic)


def window_features(A: Operator) -> Tensor:
    """(6, *grid): how log(diagonal) differs from its surroundings, and how near a Dirichlet side is.

    Surroundings are taken at two ranges, both by plain blurring and by relaxing with A, which stays within a region.
    """
    logs, zero, one = empty_beside(A.diagonal, 3, 1, *A.grid)
    torch.log(A.diagonal, out=logs)
    logs -= logs.mean()
    weight, blur = bounded_inverse(A.diagonal, A.coupling).mul_(0.8), neighbour_mean(A)
    zero.zero_()
    relaxed = blurred = logs
    kept = inside = one.fill_(1)
    features = empty_beside(logs, WINDOW_FEATURES, *A.grid)
    for sweep in range(1, _FAR + 1):
        relaxed, kept = A.relax(relaxed, zero, weight), A.relax(kept, zero, weight)
        blurred, inside = blur.apply(blurred), blur.apply(inside)
        if sweep in (_NEAR, _FAR):
            first = 0 if sweep == _NEAR else 3
            torch.addcmul(blurred, inside, logs, value=-1, out=features[first : first + 1])
            torch.addcmul(relaxed, kept, logs, value=-1, out=features[first + 1 : first + 2])
            torch.sub(one, kept, out=features[first + 2 : first + 3]).mul_(4)
    return features.clamp_(-4, 4)


def reference_stencils(A: Operator, count: int) -> tuple[Tensor, Tensor | None]:
    """`count` typical stencils with unit diagonal, by k-means, and each point's squared distance to each of them."""
    planes = A.coefficients[0]
    sample = host(planes[(slice(None), *A.interior(2048))]).reshape(len(planes), -1).T.astype(float)
    sample /= np.maximum(np.abs(sample[:, A.centre, None]), 1e-300)
    centres = sample.mean(0, keepdims=True)
    if count == 1:
        return torch.from_numpy(centres).to(planes), None

    def distances(points: np.ndarray) -> np.ndarray:
        return (sample**2).sum(1)[:, None] - 2 * sample @ points.T + (points**2).sum(1)

    # Starting from points far apart is repeatable and needs no random numbers.
    centres = sample[[distances(centres)[:, 0].argmax()]]
    while len(centres) < count:
        centres = np.vstack([centres, sample[distances(centres).min(1).argmax()]])
    for _ in range(_LLOYD_STEPS):
        members = np.eye(count)[distances(centres).argmin(1)]
        centres = (members.T @ sample + 1e-9 * centres) / (members.sum(0)[:, None] + 1e-9)

    references = torch.from_numpy(centres).to(planes)
    rows = (planes / A.diagonal.abs().clamp_min(1e-30)).flatten(1)
    squared = rows.square().sum(0) - 2 * references @ rows + references.square().sum(1, keepdim=True)
    return references, squared.clamp_min_(0).view(count, *A.grid)
