"""What the window networks read. All of it comes from the stencil entries, and none depends on their scale."""

import torch
from torch import Tensor

from fns.kernels.rows import bounded_inverse
from fns.operators.operator import Operator, unit_offset
from fns.runtime.compiling import empty_beside, grid_mean, trailing

WINDOW_FEATURES = 6
_NEAR = 1  # sweeps of blurring for the near surroundings
_FAR = 4  # and for the far ones
_LLOYD_STEPS = 8


def neighbour_mean(A: Operator) -> Operator:
    """Return the mean of a point and its nearest neighbours on A's grid, with zeros outside."""
    offsets = tuple(sorted({unit_offset(A.dim, axis, step) for axis in range(A.dim) for step in (-1, 0, 1)}))
    weights = A.diagonal.real.new_full((1, len(offsets), *(1,) * A.dim), 1 / len(offsets))
    return Operator(offsets, weights, A.grid, A.periodic)


def window_features(A: Operator) -> Tensor:
    """Return (6, batch, *grid): how log(diagonal) differs from its surroundings, and how near a Dirichlet side is.

    Surroundings are taken at two ranges, both by plain blurring and by relaxing with A, which stays within a region.
    """
    logs, zero, one = empty_beside(A.diagonal, 3, A.batch, *A.grid)
    torch.log(A.diagonal, out=logs)
    logs -= grid_mean(logs, A.dim)
    weight, blur = bounded_inverse(A.diagonal, A.coupling).mul_(0.8), neighbour_mean(A)
    zero.zero_()
    relaxed = blurred = logs
    kept = inside = one.fill_(1)
    features = empty_beside(logs, WINDOW_FEATURES, A.batch, *A.grid)
    for sweep in range(1, _FAR + 1):
        relaxed, kept = A.relax(relaxed, zero, weight), A.relax(kept, zero, weight)
        blurred, inside = blur.apply(blurred), blur.apply(inside)
        if sweep in (_NEAR, _FAR):
            first = 0 if sweep == _NEAR else 3
            torch.addcmul(blurred, inside, logs, value=-1, out=features[first])
            torch.addcmul(relaxed, kept, logs, value=-1, out=features[first + 1])
            torch.sub(one, kept, out=features[first + 2]).mul_(4)
    return features.clamp_(-4, 4)


def _squared_distances(centres: Tensor, rows: Tensor) -> Tensor:
    """Map (batch, centres, offsets) and (batch, offsets, points) to (batch, centres, points)."""
    return rows.square().sum(1, keepdim=True) - 2 * centres @ rows + centres.square().sum(2, keepdim=True)


def reference_stencils(A: Operator, count: int) -> tuple[Tensor, Tensor | None]:
    """Find `count` typical stencils with unit diagonal for each member of the batch, by k-means.

    Returns them as (batch, count, offsets), and each point's squared distances to them as (count, batch, *grid).
    """
    sample = A.coefficients[trailing(*A.interior(2048))].flatten(2).double()
    sample = sample / sample[:, A.centre, None].abs().clamp_min(1e-300)
    centres = sample.mean(2).unsqueeze(1)
    if count == 1:
        return centres.to(A.dtype), None

    def farthest_from(centres: Tensor) -> Tensor:
        place = _squared_distances(centres, sample).amin(1).argmax(1)
        return sample.gather(2, place.view(-1, 1, 1).expand(-1, len(A.offsets), 1)).mT

    # Starting from points far apart is repeatable and needs no random numbers.
    centres = farthest_from(centres)
    while centres.shape[1] < count:
        centres = torch.cat([centres, farthest_from(centres)], 1)
    labels = torch.arange(count, device=A.device)[:, None]
    for _ in range(_LLOYD_STEPS):
        members = (_squared_distances(centres, sample).min(1, keepdim=True).indices == labels).double()
        centres = (members @ sample.mT + 1e-9 * centres) / (members.sum(2, keepdim=True) + 1e-9)

    references = centres.to(A.dtype)
    rows = (A.coefficients / A.diagonal.abs().clamp_min(1e-30).unsqueeze(1)).flatten(2)
    return references, _squared_distances(references, rows).clamp_min_(0).view(-1, count, *A.grid).transpose(0, 1)
