"""Learning that is free to apply: a network sets the weights of cell-centred multigrid, grid by grid."""

import copy
from typing import Any

import numpy as np
import torch
from torch import Tensor

from fns.correctors.base import Corrector
from fns.correctors.pointwise_network import PointwiseNetwork
from fns.errors import Unsuitable, require
from fns.operators.operator import Operator
from fns.preconditioners.inverse import Correction
from fns.preconditioners.multigrid.aggregation import Aggregates
from fns.preconditioners.multigrid.algebraic import AlgebraicCycle
from fns.preconditioners.multigrid.cell_centred import SWEEPS, CellCentredCycle, is_five_point
from fns.registry import require_count
from fns.runtime.compiling import Array
from fns.smoothers.base import Smoother
from fns.structure.facts import Facts

_STATISTICS = 10
_STEP = 1e-4


def _statistics(cycle: CellCentredCycle) -> Array:
    """Return (statistics, grids): each grid's place in the cycle, and how its faces vary.

    None depends on their scale.
    """
    samples, count = cycle.samples, len(cycle.samples)
    # All grids at once, because each of these calls costs more than its work.
    faces, lengths = np.concatenate(samples, 2), [sampled.shape[2] for sampled in samples]
    starts, depth = np.cumsum([0, *lengths[:-1]]), np.arange(count)
    axes = np.logical_or.reduceat(faces.any(1), starts, 1)
    present, dims = axes.repeat(lengths, 1), axes.sum(0)
    logs = np.log(np.where(faces > 0, faces, 1))
    usable = ((faces > 0).all(1) | ~present).all(0)
    usable |= ~np.logical_or.reduceat(usable, starts).repeat(lengths)
    changes, known = np.abs(logs[:, 0] - logs[:, 1]), np.where(present, logs[:, 0], np.nan)
    sums = [changes.clip(max=2).sum(0), (changes > 2).sum(0), np.fmax.reduce(known) - np.fmin.reduce(known)]
    sums += [logs.sum((0, 1)), np.square(logs, dtype=float).sum((0, 1))]
    means = np.add.reduceat(np.array(sums) * usable, starts, 1) / np.add.reduceat(usable * 1, starts)
    change, jumps, anisotropy, mean, square = means / np.array([dims, dims, [4] * count, 2 * dims, 2 * dims])
    place = depth == 0, depth == 1, depth == count - 1, np.minimum(count - depth, 6) / 3 - 1
    unevenness, spread = 2 * np.sqrt([change, jumps, anisotropy]), np.sqrt((square - mean**2).clip(0))
    return np.array([*place, [cycle.ends_in_aggregation] * count, dims - 2.5, *unevenness, np.log1p(spread) - 1], "f")


class _Cycle(torch.autograd.Function):
    """The compiled cycle as a torch operation. It is its own adjoint, and differences give its derivative."""

    @staticmethod
    def forward(ctx: Any, cycle: CellCentredCycle, weights: Tensor, r: Tensor) -> Tensor:
        ctx.cycle, ctx.r, ctx.e = cycle, r.detach(), cycle(r)
        return ctx.e.clone()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[None, Tensor | None, Tensor]:
        cycle, slopes = ctx.cycle, []
        if not ctx.needs_input_grad[1]:
            return None, None, cycle(grad)
        for index, weight in np.ndenumerate(cycle.weights):
            cycle.weights[index] = weight + _STEP
            slopes.append(((cycle(ctx.r) - ctx.e) * grad).sum() / _STEP)
            cycle.weights[index] = weight
        return None, torch.stack(slopes).view(cycle.weights.shape), cycle(grad)


class CycleWeights(Corrector):
    """Cell-centred multigrid for symmetric five- and seven-point diffusion. It has its own smoothing.

    Where the cells cannot be merged, aggregation AMG runs instead.
    """

    name = "merged_cells"
    any_precision = True
    linear = True
    symmetric = True

    def __init__(self, width: int = 16) -> None:
        super().__init__()
        require_count("corrector.width", width, 1, 256)
        self.network = PointwiseNetwork(_STATISTICS, [width], 1 + SWEEPS)

    def without_networks(self) -> "CycleWeights":
        other = copy.deepcopy(self)
        for parameter in other.network.layers[-1].parameters():
            torch.nn.init.zeros_(parameter)
        return other

    def tune(self, cycle: CellCentredCycle) -> Tensor:
        """Set the weights of a new cycle. Between 0 and 2, they keep each sweep convergent."""
        statistics = torch.from_numpy(_statistics(cycle)).to(next(self.parameters()))
        start = torch.from_numpy(cycle.weights).to(statistics)
        weights = 2 * (torch.logit(start / 2) + self.network(statistics).T).clamp(-3, 3).sigmoid()
        cycle.weights[:] = weights.numpy(force=True)
        return weights

    def setup(self, A: Operator, smoother: Smoother) -> Correction:
        facts = Facts(A)
        needs = 'cell-centred multigrid needs symmetric five- or seven-point diffusion; use model="auto"'
        require(is_five_point(A) and A.hermitian and facts.elliptic, needs)
        try:
            cycle = CellCentredCycle(A, np.float64, facts.constant_null_space is not None, linear=True)
        except Unsuitable:
            matrix = A.sparse.matrix.astype(float)
            other = AlgebraicCycle(
                matrix, Aggregates(matrix, hermitian=True), True, facts.constant_null_space is not None, True
            )
            # It has no weights, but every rank of a training step needs some gradient.
            unused = 0 * sum(parameter.sum() for parameter in self.parameters())
            return Correction(lambda r: other.with_gradient(r.double()).to(r.dtype) + unused, other.description)
        weights = self.tune(cycle)
        return Correction(lambda r: _Cycle.apply(cycle, weights.double(), r.double()).to(r.dtype), cycle.description)
