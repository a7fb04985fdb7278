"""From the positions of a mesh's nodes to those of its unknowns, and to its rigid-body modes."""

import itertools
from collections.abc import Iterator

import numpy as np

from fns.errors import InputError
from fns.operators.operator import AnyOperator
from fns.runtime.compiling import Array
from fns.structure.facts import Facts
from fns.structure.points import Points

_MOST_PER_NODE = 8
_SAMPLED_ROWS = 512


def _nodal_unknowns(facts: Facts) -> Iterator[Array]:
    """Yield the sets of unknowns that may lie on the nodes: the velocities, all, or the vertices of a hierarchy."""
    if facts.saddle_point is not None:
        yield np.flatnonzero(~facts.saddle_point)
    yield np.arange(facts.A.unknowns)
    if facts.constant is not None:
        yield np.flatnonzero(facts.constant)


def positions_of_unknowns(A: AnyOperator, coordinates: Array) -> Array:
    """Return (unknowns, dim). An unknown that lies on no node, such as a pressure, gets NaN."""
    nodes = len(coordinates)
    if nodes == A.unknowns:
        return coordinates
    for unknowns in _nodal_unknowns(Facts(A)):
        if len(unknowns) % nodes or not 0 < (per_node := len(unknowns) // nodes) <= _MOST_PER_NODE:
            continue
        interleaved, stacked = np.full((2, A.unknowns, coordinates.shape[1]), np.nan)
        interleaved[unknowns], stacked[unknowns] = coordinates.repeat(per_node, 0), np.tile(coordinates, (per_node, 1))
        return min(interleaved, stacked, key=lambda positions: _reach(A, positions, unknowns))
    remedy = "give one row for each node that has unknowns in A, or one row per unknown"
    raise InputError(f"coordinates has {nodes} rows, but A has {A.unknowns} unknowns; {remedy}")


def _reach(A: AnyOperator, positions: Array, unknowns: Array) -> float:
    """Return the mean distance between coupled unknowns, which is least in the right numbering."""
    rows = unknowns[:: len(unknowns) // _SAMPLED_ROWS | 1]
    entries = A.sparse.matrix[rows].tocoo()
    return float(np.nanmean(np.abs(positions[rows[entries.row]] - positions[entries.col])))


def components_at(positions: Array, found: Points | None) -> Array:
    """Number the unknowns at each position. What was `found` in A knows better which ones a support has removed."""
    key = np.nan_to_num(positions) @ np.sqrt([2.0, 3.0, 5.0])[: positions.shape[1]]
    order = np.argsort(key, kind="stable")
    starts = np.flatnonzero(np.r_[True, (np.diff(positions[order], axis=0) != 0).any(1)])
    sizes = np.diff(starts, append=len(order))
    is_placed = ~np.isnan(positions[order[starts], 0])
    per_node = int(np.median(sizes[is_placed])) if is_placed.any() else 1
    if found is not None and found.components == per_node:
        return found.component
    component = np.empty(len(order), int)
    component[order] = (np.arange(len(order)) - starts.repeat(sizes)) % per_node
    return component


def rigid_body_modes(positions: Array, component: Array) -> Array:
    """Return (unknowns, modes): a constant in each component, and the rotations of a solid or a shell."""
    dim, count, is_placed = positions.shape[1], int(component.max()) + 1, ~np.isnan(positions[:, 0])
    is_shell = (dim, count) == (3, 6)
    modes = [1.0 * (component == moved) for moved in range(3 if is_shell else count)]
    if count == dim or is_shell:
        centred = np.nan_to_num(positions - positions[is_placed].mean(0))
        for first, second in ((0, 1), (1, 2), (2, 0)) if dim == 3 else itertools.combinations(range(dim), 2):
            rotation = centred[:, first] * (component == second) - centred[:, second] * (component == first)
            # A shell's last three unknowns are its rotations about the axes.
            modes.append(rotation + (component == 6 - first - second) if is_shell else rotation)
    return np.stack(modes, 1) * is_placed[:, None]
