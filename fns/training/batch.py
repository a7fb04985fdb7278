"""The systems of one step, stacked on the host so that a device gets a few large tensors."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from fns.errors import require
from fns.operators.batches import groups, padded, part_of
from fns.operators.operator import Operator
from fns.structure.layout import as_trainable

System = tuple[Any, Tensor]


class Stack(NamedTuple):
    """A batched operator and its right-hand sides. `members` are their places in the whole batch."""

    A: Any
    f: Tensor
    members: list[int]


def _stack(systems: list[System], members: list[int]) -> Stack:
    operators, sides = zip(*(systems[k] for k in members), strict=True)
    A = type(operators[0]).stack(operators)
    return Stack(A, torch.cat([padded(f, A.grid[-1]) for f in sides]), members)


def stacked(systems: list[System]) -> list[Stack]:
    """Make one stack of the stencils with each grid, pattern and symmetry, and one of the graphs."""
    stacks = [_stack(systems, members) for members in groups([A.stacking_key for A, _ in systems])]
    # Each stack remembers the answer, so no device has to be asked. Whole stacks are quicker to test than members.
    if all(stack.A.hermitian for stack in stacks if isinstance(stack.A, Operator)):
        return stacks
    keys = [(A.stacking_key, isinstance(A, Operator) and A.hermitian) for A, _ in systems]
    stacks = [_stack(systems, members) for members in groups(keys)]
    for stack in stacks:
        vars(stack.A)["hermitian"] = keys[stack.members[0]][1]
    return stacks


class Batch:
    """The systems of one step. In a running iteration, `continued` says which go on from the last batch.

    It is no dataclass, because Lightning would take that apart to convert its tensors.
    """

    def __init__(self, systems: list[System], number: int = 0, continued: tuple[bool, ...] | None = None) -> None:
        self.stacks, self.number, self.continued = stacked(systems), number, continued

    @property
    def systems(self) -> list[System]:
        """The operator and the right-hand side of each member."""
        found = {}
        for A, f, members in self.stacks:
            for k, place in enumerate(members):
                found[place] = (member := A.part([k])), part_of(f, [k], member)
        return [found[place] for place in sorted(found)]

    def to(self, device: torch.device, **_: object) -> "Batch":
        moved = Batch([], self.number, self.continued)
        moved.stacks = [Stack(A.to(device), f.to(device), members) for A, f, members in self.stacks]
        return moved


def _is_pair(item: Any) -> bool:
    return isinstance(item, list | tuple) and len(item) == 2 and not isinstance(item[0], list | tuple)


def from_pairs(given: Any, number: int) -> Batch:
    """Make a batch of what a user's own loader gives: a list of pairs (A, f), one pair, or dense collated ones."""
    if _is_pair(given):
        is_collated = isinstance(given[0], Tensor) and given[0].ndim == 3
        given = list(zip(*given, strict=True)) if is_collated else [given]
    wanted = "a loader must give lists of pairs (A, f), as DataLoader(pairs, batch_size=8, collate_fn=list) does"
    require(isinstance(given, list | tuple) and given and all(map(_is_pair, given)), wanted)
    systems = []
    for A, f in given:
        A, f = as_trainable(A), torch.as_tensor(f)
        require(f.numel() == A.unknowns, f"an f has shape {tuple(f.shape)}, but its A has {A.unknowns} rows")
        require(A.dtype.is_complex or not f.is_complex(), "an f is complex and its A is real; give its parts as pairs")
        require(f.isfinite().all() and f.any(), "an f is zero or not finite; leave that pair out")
        systems.append((A, f.to(A.device, A.dtype).reshape(1, *A.grid)))
    return Batch(systems, number)
