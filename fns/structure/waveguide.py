"""A straight waveguide along one axis of a Yee grid."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from fns.kernels.sparse import Matrix
from fns.operators.operator import Operator
from fns.runtime.compiling import Array
from fns.structure.yee_grid import YeeGrid

# The cross-section of this plane is the guide's. It lies in the PML, where a misfit would cost most.
_REFERENCE = 1
_MOST_DIFFERING = 0.25  # the share of the edges that may differ from the straight guide
_LEAST_GAIN = 0.002  # the guide's axis must have a smaller such share than the next, by this much


@dataclass(frozen=True)
class Planes:
    """The edges (planes, edges in each) of one kind, and how their entries grow from plane to plane."""

    edges: Array
    weights: Array

    @staticmethod
    def of(grid: YeeGrid, edges: Array) -> "Planes":
        rows, columns = (edges[:, place] for place in _a_coupling(grid, edges[len(edges) // 2], edges[len(edges) // 2]))
        weights = grid.entries(rows, columns).diagonal()
        return Planes(edges, weights / weights[len(edges) // 2])

    def media(self, mass: Array) -> Array:
        return mass[self.edges] / self.weights[:, None]

    def differing(self, mass: Array) -> float:
        media = self.media(mass)
        return float((np.abs(media - media[_REFERENCE]) > 1e-4 * np.abs(media)).mean())

    def cross_section(self, grid: YeeGrid) -> Matrix:
        """Return the middle plane's couplings, with the medium of the reference."""
        middle, media = len(self.edges) // 2, self.media(grid.mass)
        return grid.entries(self.edges[middle], self.edges[middle]) + sp.diags_array(media[_REFERENCE] - media[middle])


def _a_coupling(grid: YeeGrid, rows: Array, columns: Array) -> tuple[int, int]:
    row = len(rows) // 2 + int(len(rows) ** 0.5) // 3
    entries = grid.entries(rows[row : row + 1], columns).toarray()[0] * (columns != rows[row])
    return row, int(np.abs(entries).argmax())


@dataclass(frozen=True)
class Waveguide:
    """A straight guide, from which a `share` of the edges differ."""

    across: Planes
    along: Planes
    share: float

    def difference(self, grid: YeeGrid) -> tuple[Array, Matrix]:
        """Return the difference E along the guide, and the coupling F between the two kinds of edge in a plane."""
        T, X = self.across.edges, self.along.edges
        middle = len(T) // 2
        row, column = _a_coupling(grid, T[middle], X[middle])
        E = grid.entries(T[:, row], X[:, column]).toarray()
        return E / E[middle, middle], grid.entries(T[middle], X[middle])

    def stretch(self, grid: YeeGrid) -> float:
        """About the largest |s| of the PML that the guide runs into."""
        steps = np.abs(self.difference(grid)[0]) / np.sqrt(np.abs(np.outer(self.across.weights, self.along.weights)))
        return float(1 / steps.max(1).min())


def find_waveguide(grid: YeeGrid) -> Waveguide | None:
    """The edges of each axis must fill a box, and all three must be numbered in the same order."""
    if not all(isinstance(block, Operator) and block.dim == 3 for block in grid.scalar_operators):
        return None
    boxes, guides = (
        [edges.reshape(block.grid) for edges, block in zip(grid.axes, grid.scalar_operators, strict=True)],
        [],
    )
    for axis in range(3):
        planes = [np.moveaxis(box, axis, 0).reshape(box.shape[axis], -1) for box in boxes]
        # Edges along the axis are not coupled to their like in the next plane.
        is_along = [not grid.entries(edges[len(edges) // 2], edges[len(edges) // 2 + 1]).nnz for edges in planes]
        others = [edges for edges, along in zip(planes, is_along, strict=True) if not along]
        if len(others) != 2 or len(others[0]) != len(others[1]):
            return None
        across, along = Planes.of(grid, np.hstack(others)), Planes.of(grid, planes[is_along.index(True)])
        guides.append(Waveguide(across, along, across.differing(grid.mass)))
    best, second, _ = sorted(guides, key=lambda guide: guide.share)
    if best.share > _MOST_DIFFERING or second.share - best.share < _LEAST_GAIN:
        return None
    return best
