"""NeuralIF (Häusner, Öktem and Sjölund, 2024): a graph network predicts an incomplete Cholesky factor."""

import torch
from torch import Tensor, nn

from fns.correctors.base import Corrector
from fns.errors import require
from fns.operators.graph import GraphOperator
from fns.operators.operator import Operator
from fns.operators.triangle import SparseTriangle
from fns.preconditioners.inverse import Approximation
from fns.registry import require_count
from fns.smoothers.base import Smoother

_NODE_FEATURES = 5


def _mlp(inputs: int, width: int, outputs: int) -> nn.Sequential:
    return nn.Sequential(nn.Linear(inputs, width), nn.Tanh(), nn.Linear(width, outputs))


def _require_definite(A: Operator | GraphOperator) -> None:
    rows, columns, values = A.edges
    x = torch.arange(A.batch * A.unknowns, device=A.device).cos()
    terms = (values * x[columns]).abs()
    asymmetry = (
        values.new_zeros(len(x)).index_add(0, rows, values * x[columns]).index_add(0, columns, -values.conj() * x[rows])
    )
    is_definite = (asymmetry.abs().sum() <= 1e-5 * terms.sum()) & (A.diagonal.real.amin() > 0)
    require(is_definite, "`incomplete_cholesky` needs a symmetric A with a positive diagonal; train another corrector")


class IncompleteCholesky(Corrector):
    """H = (L Lᴴ)⁻¹, where L has the pattern of A's lower triangle and a positive diagonal, so that CG applies.

    Each of the `rounds` passes messages along the lower triangle and back along the upper one. The network reads A
    scaled to a unit diagonal, and starts near Jacobi's preconditioner.
    """

    name = "incomplete_cholesky"
    batched = "all"
    linear = symmetric = True
    any_precision = needs_grid = False

    def __init__(self, width: int = 8, rounds: int = 1) -> None:
        super().__init__()
        require_count("corrector.width", width, 1, 256)
        require_count("corrector.rounds", rounds, 0, 16)
        self.embed = nn.Linear(_NODE_FEATURES, width)
        self.updates = nn.ModuleList(_mlp(3 * width, width, width) for _ in range(rounds))
        self.to_diagonal, self.to_entry = _mlp(width, width, 1), _mlp(2 * width + 1, width, 1)
        with torch.no_grad():
            for parameter in (*self.to_diagonal[-1].parameters(), *self.to_entry[-1].parameters()):
                parameter.mul_(0.01)

    def setup(self, A: Operator | GraphOperator, smoother: Smoother) -> Approximation:
        _require_definite(A)
        rows, columns, values = (part[A.edges.columns < A.edges.rows] for part in A.edges)
        root = A.diagonal.real.expand(A.batch, *A.grid).flatten().sqrt()
        entries = values / (root[rows] * root[columns])
        sizes = entries.abs().unsqueeze(1)

        def gathered(messages: Tensor, at: Tensor) -> Tensor:
            return messages.new_zeros(len(root), messages.shape[1]).index_add(0, at, messages)

        moments = torch.cat([2 * sizes, 8 * sizes.square()], 1)
        row_sums = A.apply(torch.ones_like(root).to(A.dtype).view(A.batch, *A.grid)).real.flatten() / root.square()
        nodes = self.embed(
            torch.cat([gathered(moments, rows) - 1, gathered(moments, columns) - 1, 4 * row_sums[:, None]], 1)
        ).tanh()
        for update in self.updates:
            from_earlier = gathered(2 * sizes * nodes.index_select(0, columns), rows)
            from_later = gathered(2 * sizes * nodes.index_select(0, rows), columns)
            nodes = nodes + update(torch.cat([nodes, from_earlier, from_later], 1))
        ends = nodes.index_select(0, rows), nodes.index_select(0, columns)
        below = entries * self.to_entry(torch.cat([*ends, 4 * sizes - 1], 1))[:, 0]
        diagonal, unknowns = self.to_diagonal(nodes)[:, 0].exp(), torch.arange(len(root), device=A.device)
        below, diagonal = below * root[rows], diagonal * root
        # Substitution grows exponentially, and training overflows, unless the diagonal dominates each column.
        below = below / (gathered(below.abs().unsqueeze(1), columns)[:, 0] / diagonal).clamp_min(1)[columns]
        L = SparseTriangle(
            torch.cat([rows, unknowns]),
            torch.cat([columns, unknowns]),
            torch.cat([below, diagonal]),
        )
        return lambda r: L.solve(L.solve(r), adjoint=True)
