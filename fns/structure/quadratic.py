"""Quadratic nodal elements, and the linear ones on their vertices."""

from typing import NamedTuple

import numpy as np

from fns.kernels.midpoints import NO_END, find_ends, find_vertices
from fns.kernels.sparse import Matrix, diagonal_of, from_parts, parts
from fns.kernels.sparse_products import galerkin_product, transposed
from fns.runtime.compiling import Array
from fns.runtime.threads import split
from fns.structure.points import Points

_VERTEX_ROW = 1.6  # the longest rows, those of vertices, are at least this many times the typical one
_LEAST_ON_EDGES = 0.4  # the share of the nodes that must lie between exactly two vertices
_MOST_ON_FACES = 0.2  # more nodes among four or more vertices mean elements with nodes on their faces


class LinearElements(NamedTuple):
    """The linear elements on the vertices. `prolongation` interpolates all unknowns from those that are `kept`."""

    kept: Array
    prolongation: Matrix


def _graph_of_nodes(A: Matrix, points: Points) -> Matrix:
    """Its entries are the traces of A's blocks."""
    rows = np.repeat(points.component.astype(np.int8), np.diff(A.indptr))
    traces = from_parts(*parts(A)[:2], np.where(rows == points.component.astype(np.int8)[A.indices], A.data.real, 0))
    size = len(points.point)
    on_node = Matrix((np.ones(size), points.point.astype(np.int32), np.arange(size + 1, dtype=np.int32)))
    return galerkin_product(transposed(on_node), traces, on_node)


def vertices_and_ends(graph: Matrix) -> tuple[Array, Array, Array]:
    """Return for each node whether it is a vertex, how many vertices cover it, and the two ends of its edge."""
    nodes = graph.shape[0]
    is_vertex, counts, ends = np.empty(nodes, bool), np.empty(nodes, np.int32), np.empty((nodes, 2), np.int64)
    split(find_vertices, nodes, 20 * graph.nnz, parts(graph), diagonal_of(parts(graph)), is_vertex)
    split(find_ends, nodes, 20 * graph.nnz, parts(graph), is_vertex, counts, ends)
    return is_vertex, counts, ends


def find_linear_elements(A: Matrix, points: Points) -> LinearElements | None:
    typical, longest = np.quantile(np.diff(A.indptr), [0.5, 0.97])
    if longest < _VERTEX_ROW * typical:
        return None
    is_vertex, counts, ends = vertices_and_ends(_graph_of_nodes(A, points))
    if np.mean(counts == 2) < _LEAST_ON_EDGES or np.mean(counts >= 4) > _MOST_ON_FACES:
        return None
    is_kept = is_vertex[points.point]
    coarse, parents = np.cumsum(is_kept, dtype=np.int32) - 1, ends[points.point]
    sources = np.where(parents == NO_END, -1, points.table()[parents, points.component[:, None]])
    sources[is_kept] = np.c_[np.flatnonzero(is_kept), np.full(is_kept.sum(), -1)]
    # An end that a support has removed counts as zero.
    is_used = sources >= 0
    weights = np.broadcast_to(np.where(is_kept, 1.0, 0.5)[:, None], is_used.shape)[is_used]
    starts = np.r_[0, is_used.sum(1).cumsum()].astype(np.int32)
    P = Matrix((weights, coarse[sources[is_used]], starts), (len(is_kept), is_kept.sum()))
    return LinearElements(np.flatnonzero(is_kept), P)
