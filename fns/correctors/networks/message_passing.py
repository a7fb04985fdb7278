"""Message passing on the graph of A (Gilmer and others, 2017), which needs no grid."""

import torch
from torch import Tensor, nn

from fns.correctors.base import Corrector
from fns.operators.graph import GraphOperator
from fns.operators.operator import Operator
from fns.preconditioners.inverse import Approximation
from fns.registry import require_count
from fns.smoothers.base import Smoother

_NODE_FEATURES = 4
_EDGE_FEATURES = 3


def _parts(values: Tensor) -> list[Tensor]:
    return [values.real, values.imag if values.is_complex() else torch.zeros_like(values)]


class MessagePassing(Corrector):
    """`rounds` of messages along the edges give each node a step α and a momentum β for each of `layers` layers:

        e ← e + α ⊙ (r − A e) / d + β ⊙ (e − the e before),

    where d is each row's size. A layer carries the residual one edge further.
    """

    name = "graph"
    linear = True
    batched = "all"
    any_precision = needs_grid = False

    def __init__(self, width: int = 16, layers: int = 20, rounds: int = 1) -> None:
        super().__init__()
        require_count("corrector.width", width, 1, 256)
        require_count("corrector.layers", layers, 1, 256)
        require_count("corrector.rounds", rounds, 0, 16)
        self.embed = nn.Linear(_NODE_FEATURES, width)
        self.from_edges = nn.ModuleList(nn.Linear(_EDGE_FEATURES, width) for _ in range(rounds))
        self.from_nodes = nn.ModuleList(nn.Linear(width, width) for _ in range(rounds))
        self.updates = nn.ModuleList(nn.Linear(2 * width, width) for _ in range(rounds))
        # The real and imaginary parts of α, and β.
        self.read_out = nn.Linear(width, 3 * layers)
        with torch.no_grad():  # H starts near zero
            for parameter in self.read_out.parameters():
                parameter.mul_(0.01)

    def setup(self, A: Operator | GraphOperator, smoother: Smoother) -> Approximation:
        (rows, columns, values), shape = A.edges, (A.batch, *A.grid)
        sizes = A.diagonal.abs().maximum(A.coupling).expand(shape).flatten()
        shares, diagonal = values / sizes[rows], A.diagonal.expand(shape).flatten() / sizes
        sums = torch.zeros_like(diagonal).index_add(0, rows, shares)
        edges = torch.stack([*_parts(2 * shares), (sizes[columns] / sizes[rows]).log().tanh()], 1)
        nodes = self.embed(torch.stack([*_parts(diagonal), *_parts(4 * sums)], 1)).tanh()
        for from_edges, from_nodes, update in zip(self.from_edges, self.from_nodes, self.updates, strict=True):
            messages = (from_edges(edges) + from_nodes(nodes).index_select(0, columns)).relu() * shares.abs()[:, None]
            received = torch.zeros_like(nodes).index_add(0, rows, messages)
            nodes = nodes + update(torch.cat([nodes, received], 1)).tanh()
        real, imaginary, momenta = (self.read_out(nodes) / 4).T.reshape(3, -1, *shape)
        steps = (torch.complex(real, imaginary) if A.dtype.is_complex else real) / sizes.view(shape)
        layers = list(zip(steps, momenta.tanh(), strict=True))

        def apply(r: Tensor) -> Tensor:
            e = change = torch.zeros_like(r)
            for step, momentum in layers:
                change = step * A.residual(e, r) + momentum * change
                e = e + change
            return e

        return apply
