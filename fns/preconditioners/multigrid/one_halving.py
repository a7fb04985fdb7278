"""Interpolation weights and the coarse operator R A P for halving one axis, for a batch on any device.

Weights are (2, batch, *grid), as `kernels.transfer` takes them. The CPU runs compiled loops, and other devices torch.
"""

import functools
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from fns.operators.operator import Operator
from fns.preconditioners.multigrid.kernels import galerkin, transfer
from fns.runtime.compiling import Offsets, along, resized


def flux_weights(A: Operator, axis: int) -> Tensor:
    """Let each even point interpolate from its two neighbours in the ratio of its couplings to their sides."""
    if A.coefficients.is_cpu:
        return _stacked([galerkin.flux_weights(planes, A.offsets, axis) for planes in A.coefficients], 1)
    n, planes = A.grid[axis], A.coefficients.movedim(axis + 2, -1)[..., ::2]
    sides = ([s for s, offset in enumerate(A.offsets) if offset[axis] == step] for step in (-1, 1))
    couplings = torch.stack([-planes[:, side].sum(1) if side else 0 * planes[:, 0] for side in sides]).clamp_min(0)
    total = couplings.sum(0) + torch.finfo(A.dtype).tiny
    # At an end of the axis, the row sum is the coupling to a Dirichlet boundary.
    for end in (0, n - 1) if n % 2 else (0,):
        total[..., end // 2] += planes[..., end // 2].sum(1).clamp_min(0)
    return (couplings / total).movedim(-1, axis + 2)


def _stacked(tensors: list[Tensor], dim: int) -> Tensor:
    return tensors[0].unsqueeze(dim) if len(tensors) == 1 else torch.stack(tensors, dim)  # one needs no copy


@functools.lru_cache(maxsize=64)
def _colours(offsets: Offsets, grid: tuple[int, ...], device: torch.device) -> Tensor:
    """Return (offsets, *grid): the colour of each neighbour, such that no two neighbours of a point share one."""
    places = np.indices(grid)[:, None] + np.array(offsets).T.reshape(len(grid), -1, *(1,) * len(grid))
    return torch.from_numpy(np.ravel_multi_index(tuple(places), (3,) * len(grid), mode="wrap")).to(device)


def _by_probing(A: Operator, axis: int, restriction: Tensor, prolongation: Tensor) -> Operator:
    """Read the entries off the products of R A P with the indicator of each colour."""
    grid, offsets = resized(A.grid, axis, A.grid[axis] // 2), galerkin.offsets_after_halving(A.offsets, axis)
    colours, count, batch = _colours(offsets, grid, A.device), 3**A.dim, A.batch
    own_colour = colours[offsets.index((0,) * A.dim)]
    probes = own_colour == along(torch.arange(count, device=A.device).repeat(batch), 0, A.dim + 1)
    if batch > 1:
        A = replace(A, coefficients=A.coefficients.repeat_interleave(count, 0))
        restriction, prolongation = (weights.repeat_interleave(count, 1) for weights in (restriction, prolongation))
    images = transfer.restrict(A.apply(transfer.prolong(probes.to(A.dtype), prolongation, axis)), restriction, axis)
    planes = images.reshape(batch, count, *grid).gather(1, colours.expand(batch, *colours.shape))
    return Operator(offsets, planes, grid, A.periodic)


def coarse_operator(A: Operator, axis: int, restriction: Tensor, prolongation: Tensor) -> Operator:
    """Return R A P for stencils of radius one with a coefficient at every point."""
    if not A.coefficients.is_cpu:
        return _by_probing(A, axis, restriction, prolongation)
    members = []
    for k, planes in enumerate(A.coefficients):
        columns = prolongation[:, k]
        rows = columns if restriction is prolongation else restriction[:, k]
        coarse, offsets = galerkin.coarse_stencil(planes, A.offsets, rows, columns, axis)
        members.append(coarse)
    return Operator(offsets, _stacked(members, 0), tuple(members[0].shape[1:]), A.periodic)
