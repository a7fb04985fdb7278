"""A curl–curl operator on a 3D Yee grid, A = Cᵀ M C + diag(mass), from its entries alone."""

from dataclasses import dataclass

import numpy as np

from fns.kernels import yee
from fns.kernels.sparse import Matrix, diagonal_of, parts, product
from fns.kernels.sparse_products import scaled, submatrix, times, transposed, without_zeros
from fns.operators.operator import AnyOperator
from fns.runtime.compiling import Array
from fns.runtime.concurrency import cached_property
from fns.runtime.threads import split
from fns.structure.layout import read_operator

_WORK_PER_EDGE = 100  # in grid points, for the split over threads
_PERPENDICULAR = 8  # neighbours of an inner edge that are perpendicular to it
# A G may differ from mass · G by this share of its terms.
_MISFIT = 1e-6
_FEWEST_NODES_PER_EDGE = 0.1  # a full grid has a third
_LEAST_SHARE_OF_WAVES = 0.1  # of the edges


@dataclass(frozen=True)
class YeeGrid:
    """The parts of a curl–curl operator.

    C `gradient`ᵀ = 0, and if μ is uniform, A + `divergence`ᵀ `divergence` couples no two of the three `axes`. Both
    matrices are nodes by edges. The edges `apart` belong to no axis, because they are fixed or cut off. All but `given`
    are for A with its rows and columns multiplied by `phases`, which makes the gradient real. Codes that symmetrise a
    PML by square roots leave signs in its corners that no separable operator has, and that takes them out.
    """

    given: Matrix
    phases: Array
    axes: list[Array]
    apart: Array
    gradient: Matrix
    divergence: Matrix
    mass: Array

    def entries(self, rows: Array, columns: Array) -> Matrix:
        return scaled(self.given[rows][:, columns], self.phases[rows], self.phases[columns])

    @property
    def diagonal(self) -> Array:
        return diagonal_of(parts(self.given)) * self.phases**2

    @cached_property
    def scalar_operators(self) -> list[AnyOperator]:
        """For each axis, its part of A with grad–div added."""
        nodes, found = np.arange(self.divergence.shape[0]), []
        for edges in self.axes:
            divergence = submatrix(self.divergence, nodes, edges)
            block = scaled(submatrix(self.given, edges, edges), self.phases[edges], self.phases[edges])
            found.append(read_operator(block + times(transposed(divergence), divergence)))
        return found

    @cached_property
    def has_waves(self) -> bool:
        """Whether the grid is at least about half a wavelength across, and the waves are not damped at once."""
        some = slice(None, None, len(self.mass) // 4096 | 1)
        shares = self.mass[some] / self.diagonal[some]
        is_wave = (np.abs(shares.imag) < -shares.real) & (-shares.real > (len(self.mass) / 3) ** (-2 / 3))
        return bool(is_wave.mean() > _LEAST_SHARE_OF_WAVES)


def _by_node(nodes: yee.Nodes, values: Array, unknowns: int) -> Matrix:
    present = nodes.edges != yee.NONE
    starts = np.r_[0, present.sum(1).cumsum()].astype(np.int32)
    return Matrix((values[present], nodes.edges[present], starts), (len(values), unknowns))


def _in_grid_order(edges: Array, axis: Array) -> Array:
    """Return the nodes in the order of their edges along the fastest axis, so that they lie on a grid if those do."""

    def extremes(nodes: Array, along: int) -> tuple[Array, Array]:
        is_along = (axis[nodes] == along) & (nodes != yee.NONE)
        return np.where(is_along, nodes, len(axis)).min(1), np.where(is_along, nodes, 0).max(1)

    some = edges[:: len(edges) // 512 | 1]
    step, fastest = min((np.median(np.diff(extremes(some, along), axis=0)), along) for along in range(3))
    low, high = extremes(edges, fastest)
    # A longer step is one round a periodic axis.
    return edges[np.lexsort((edges.max(1), np.where(high - low > step, low, high)))]


def find_yee_grid(matrix: Matrix) -> YeeGrid | None:
    matrix, size = without_zeros(matrix), matrix.shape[0]
    if np.diff(matrix.indptr).max() > yee.ROW_LENGTH:
        return None
    A, work, (perpendicular, second_end) = parts(matrix), _WORK_PER_EDGE * size, np.empty((2, size), np.int16)
    # Elasticity in 2D has rows of the same length, and a few of them tell it apart.
    some = np.flatnonzero(np.diff(matrix.indptr) == yee.ROW_LENGTH)
    for row in (some := some[:: len(some) // 8 | 1]).tolist():
        yee.find_perpendicular(row, row + 1, A, perpendicular)
    if not (np.bitwise_count(perpendicular[some]) == _PERPENDICULAR).any():
        return None
    split(yee.find_perpendicular, size, work, A, perpendicular)
    split(yee.find_ends, size, work, A, perpendicular, second_end)
    edges = yee.list_nodes(A, perpendicular, second_end)
    if len(edges) < _FEWEST_NODES_PER_EDGE * size:
        return None
    first = yee.find_axes(A, perpendicular, edges)
    largest = np.flatnonzero(np.bincount(first) > size // 20)
    if len(largest) != 3:
        return None
    axis = np.select([first == group for group in largest], range(3), yee.NONE)
    edges = _in_grid_order(edges, axis)
    nodes = yee.Nodes(edges, *np.zeros((2, *edges.shape), matrix.dtype))
    split(yee.weigh_nodes, len(edges), work, A, perpendicular, nodes)
    yee.level_gradient(nodes, size)
    gradient, divergence = (_by_node(nodes, values, size) for values in (nodes.gradient, nodes.divergence))
    phases = np.ones(size, matrix.dtype)
    phases[gradient.indices[::-1]] = np.sign(gradient.data[::-1])  # of each edge's first node
    if np.abs(phases.imag).max() > _MISFIT:
        phases[phases == 0] = 1
        divergence.data *= phases[divergence.indices]
    else:
        phases.fill(1)
    gradient.data = (gradient.data / phases[gradient.indices]).real.copy()
    # A takes any gradient to mass times that. Two of them tell the mass, also where one is zero, and test the reading.
    slopes = gradient.T @ np.random.default_rng(0).standard_normal((len(edges), 2))
    images = np.stack([phases * product(A, phases * slope) for slope in slopes.T], 1)
    squares = np.square(slopes).sum(1)
    mass = (images * slopes).sum(1) / np.where(squares > 0, squares, 1)
    misfit = np.abs(images - mass[:, None] * slopes).sum(1)
    holds = misfit <= _MISFIT * np.abs(diagonal_of(A)) * np.sqrt(squares)
    if holds[squares > 0].mean() < 0.99 or not np.isfinite(divergence.data).all():
        return None
    *axes, apart = (np.flatnonzero(axis == label) for label in (0, 1, 2, yee.NONE))
    return YeeGrid(matrix, phases, axes, apart, gradient, divergence, mass)
