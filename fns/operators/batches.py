"""Joining systems into batches, and parting a batch whose members need different set-ups."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

T = TypeVar("T", bound=Hashable)


class MixedBatch(Exception):
    """Raised by a set-up that can take only those members of the batch at once whose `choices` are equal."""

    def __init__(self, choices: Sequence[Hashable]) -> None:
        self.choices = choices


def agreed(choices: Sequence[T]) -> T:
    """Return the choice that all members of a batch have made. The model catches the error and parts the batch."""
    if len(set(choices)) > 1:
        raise MixedBatch(choices)
    return choices[0]


def groups(keys: Sequence[Hashable]) -> list[list[int]]:
    """Return the indices of equal keys, in the order in which the keys first appear."""
    members: dict[Hashable, list[int]] = defaultdict(list)
    for index, key in enumerate(keys):
        members[key].append(index)
    return list(members.values())


def padded(vectors: Tensor, length: int) -> Tensor:
    """Extend the last axis with zeros, or cut it. In a batch of graphs, each has as many unknowns as the largest."""
    missing = length - vectors.shape[-1]
    return nn.functional.pad(vectors, (0, missing)) if missing else vectors


def part_of(vectors: Tensor, members: list[int], operator: Any) -> Tensor:
    """Return the vectors of these members, whose own `operator` may have fewer unknowns than the batch's."""
    chosen = vectors[members[0] : members[0] + 1] if len(members) == 1 else vectors[members]
    return chosen[..., : operator.grid[-1]]


def by_parts(parts: list[tuple[list[int], Any, Callable[[Tensor], Tensor]]]) -> Callable[[Tensor], Tensor]:
    """Join the functions of (members, operator, function) into one for the whole batch."""
    order = [index for members, _, _ in parts for index in members]
    places = sorted(range(len(order)), key=order.__getitem__)

    def apply(r: Tensor) -> Tensor:
        joined = torch.cat([padded(function(part_of(r, members, A)), r.shape[-1]) for members, A, function in parts])
        return joined if order == sorted(order) else joined[places]

    return apply


def joined_or_none(tensors: Sequence[Tensor | None]) -> Tensor | None:
    present = [tensor for tensor in tensors if tensor is not None]
    return torch.cat(present) if len(present) == len(tensors) else None
