"""Red–black relaxation of a symmetric five- or seven-point operator, fused with the transfers to a coarser grid.

Grids are (n0, n1, n2), with n1 = 1 in 2D. Padded to odd n1 and n2, a cell's colour is the parity of its flat index.
Each colour is stored by itself, so a sweep is one plain loop with its neighbours at fixed distances in the other
colour. All stages of a pass follow each other one slice apart, so each slice comes from memory once.
"""

from typing import Any, NamedTuple

import numpy as np

from fns.kernels.vectors import dots_between
from fns.runtime import pages
from fns.runtime.compiling import Array, jit, jit_inlined, jit_reordered
from fns.runtime.threads import split, workers

START, RED, BLACK, RESTRICT, PROLONG, STORE = range(6)
_SLICE_CELLS = 4096  # cells that a fused pass keeps in the cache
_PRODUCT_CELLS = 1024  # cells that the product sums at a time
# Typed as the variables in their place are, because each literal would compile the transfers once more.
_NOT_HALVED = (0, 0, 0)
_INWARD = np.True_
_OUTWARD = np.False_
_REDS = np.int64(0)
_BLACKS = np.int64(1)
# Unsigned indices spare a test for negative ones on every access, and let the loops vectorise.
_ONE = np.uint64(1)


class Layout(NamedTuple):
    """The coloured layout of a grid.

    `origins` says where the red and the black cells start. A slice has `thickness` planes of `plane` cells.
    """

    shape: tuple[int, int, int]
    origins: tuple[int, int]
    plane: int
    thickness: int
    # 1 for each axis that the coarser grid halves.
    halved: tuple[int, int, int]
    # Whether the first axis is periodic.
    wraps: bool


class Coefficients(NamedTuple):
    """Coloured arrays. Couplings round periodic boundaries are a list: sorted `cells`, `partners` and `wrapped`."""

    faces: tuple[Array, Array, Array]
    diagonal: Array
    cells: Array
    partners: Array
    wrapped: Array


class Vectors(NamedTuple):
    """The vectors of one pass.

    x and b are coloured. START reads `plain`, if it is not empty, into b, and STORE writes x to it.
    """

    plain: Array
    x: Array
    b: Array
    coarse: Array


@jit_inlined
def _copy_row(inward: bool, plain: Array, coloured: Array, gain: Any, row: Any, even: Any, odd: Any, n: int) -> None:
    pairs = np.uint64(n // 2)
    if inward:
        for k in range(pairs):
            coloured[even + k], coloured[odd + k] = gain * plain[row + k + k], gain * plain[row + k + k + _ONE]
        coloured[even + pairs] = gain * plain[row + pairs + pairs] if n % 2 else 0
    else:
        for k in range(pairs):
            plain[row + k + k], plain[row + k + k + _ONE] = coloured[even + k], coloured[odd + k]
        if n % 2:
            plain[row + pairs + pairs] = coloured[even + pairs]


@jit_inlined
def _add_row(
    inward: bool, plain: Array, coloured: Array, gain: Any, row: Any, even: Any, odd: Any, n: int, halved: int
) -> None:
    pairs = np.uint64(n // 2)
    if inward and halved:
        for k in range(pairs):
            coloured[even + k] += gain * plain[row + k]
            coloured[odd + k] += gain * plain[row + k]
    elif inward:
        for k in range(pairs):
            coloured[even + k] += gain * plain[row + k + k]
            coloured[odd + k] += gain * plain[row + k + k + _ONE]
    elif halved:
        for k in range(pairs):
            plain[row + k] += coloured[even + k] + coloured[odd + k]
    else:
        for k in range(pairs):
            plain[row + k + k] += coloured[even + k]
            plain[row + k + k + _ONE] += coloured[odd + k]
    last = row + (pairs if halved else pairs + pairs)
    if n % 2 and inward:
        coloured[even + pairs] += gain * plain[last]
    elif n % 2:
        plain[last] += coloured[even + pairs]


@jit_inlined
def _transfer(
    inward: bool, plain: Array, coloured: Array, gain: Any, halved: Any, shape: Any, origins: Any, layers: Any
) -> None:
    """Between `layers` of a coloured array and the plain array of a grid with those axes `halved`.

    Values are added if any axis is halved, and otherwise copied.
    """
    (_, n1, n2), (half0, half1, half2), (first, end) = shape, halved, layers
    m1, m2 = (n1 + half1) >> half1, (n2 + half2) >> half2
    for i in range(first, end):
        for j in range(n1):
            cell, row = (i * (n1 | 1) + j) * (n2 | 1), np.uint64(((i >> half0) * m1 + (j >> half1)) * m2)
            even, odd = np.uint64(origins[cell % 2] + cell // 2), np.uint64(origins[1 - cell % 2] + (cell + 1) // 2)
            if half0 or half1 or half2:
                _add_row(inward, plain, coloured, gain, row, even, odd, n2, half2)
            else:
                _copy_row(inward, plain, coloured, gain, row, even, odd, n2)


@jit_inlined
def _span(layout: Layout, layers: Any, colour: int) -> tuple[int, int]:
    """Return which of one colour's cells lie in these planes."""
    first, end = layers
    return (first * layout.plane + 1 - colour) // 2, (end * layout.plane + 1 - colour) // 2


@jit_inlined
def _clear(coloured: Array, layout: Layout, layers: Any, colour: int) -> None:
    first, end = _span(layout, layers, colour)
    for k in range(np.uint64(layout.origins[colour] + first), np.uint64(layout.origins[colour] + end)):
        coloured[k] = 0


@jit_inlined
def _colour_in(plain: Array, coloured: Array, gain: Any, layout: Layout, layers: Any) -> None:
    if layout.shape[1] % 2 == 0:  # for the line of padding
        for colour in range(2):
            _clear(coloured, layout, layers, colour)
    _transfer(_INWARD, plain, coloured, gain, _NOT_HALVED, layout.shape, layout.origins, layers)


@jit_inlined
def _neighbours(layout: Layout, colour: int, first: int, stride: int) -> tuple[Any, Any]:
    """Return where the two neighbours of cell number `first` of a colour lie, along the axis with this stride."""
    other = layout.origins[1 - colour] + first
    return np.uint64(other + (colour - stride) // 2), np.uint64(other + (colour + stride) // 2)


@jit_inlined
def _weight(omega: Any, diagonal: Any) -> Any:
    """A cell that is coupled to nothing is solved outright, which wipes off what the coarse correction put there."""
    return np.float32(1) if diagonal < 0 else omega


@jit_inlined
def _before(cells: Array, cell: int) -> int:
    """`np.searchsorted`, which takes long to compile."""
    low, high = 0, len(cells)
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if cells[middle] < cell else (low, middle)
    return low


@jit_inlined
def _defect(
    r: Array, place: int, x: Array, b: Array, A: Coefficients, layout: Layout, colour: int, span: Any, omega: Any
) -> None:
    """Relax one colour's cells in `span` with the weight `omega`, or if that is zero, set r[place:] ← b − A x."""
    (w0, w1, w2), d, (first, end), (_, n1, n2) = A.faces, A.diagonal, span, layout.shape
    origin, count, out = layout.origins[colour] + first, end - first, np.uint64(place)
    low0, high0 = _neighbours(layout, colour, first, layout.plane)
    low1, high1 = _neighbours(layout, colour, first, n2 | 1)
    low2, high2 = _neighbours(layout, colour, first, 1)
    c, cells = np.uint64(origin), np.uint64(count)
    source, at = b, c
    if n1 > 1 or len(A.cells):
        # The middle axis and periodic couplings are gathered first, at the end of r. One loop over all of them would
        # have too many arrays to vectorise.
        source, at = r, np.uint64(len(r) - count)
        if n1 > 1:
            for k in range(cells):
                r[at + k] = b[c + k] + w1[low1 + k] * x[low1 + k] + w1[c + k] * x[high1 + k]
        else:
            for k in range(cells):
                r[at + k] = b[c + k]
        for wrap in range(_before(A.cells, origin), _before(A.cells, origin + count)):
            r[len(r) - count + A.cells[wrap] - origin] += A.wrapped[wrap] * x[A.partners[wrap]]
    if omega != 0:
        for k in range(cells):
            across = w0[low0 + k] * x[low0 + k] + w0[c + k] * x[high0 + k]
            along = w2[low2 + k] * x[low2 + k] + w2[c + k] * x[high2 + k]
            x[c + k] += _weight(omega, d[c + k]) * ((source[at + k] + across + along) / abs(d[c + k]) - x[c + k])
    else:
        for k in range(cells):
            across = w0[low0 + k] * x[low0 + k] + w0[c + k] * x[high0 + k]
            along = w2[low2 + k] * x[low2 + k] + w2[c + k] * x[high2 + k]
            r[out + k] = source[at + k] + across + along - abs(d[c + k]) * x[c + k]


@jit_reordered
def _pass(
    first: int, end: int, slope: int, stages: Array, vectors: Vectors, A: Coefficients, layout: Layout, weights: Array
) -> None:
    """Stage s covers the slices from first + slope · s up to end − slope · s.

    `weights[s]` is the weight of its relaxation or coarse correction.
    """
    (plain, x, b, coarse), d, shape, origins = vectors, A.diagonal, layout.shape, layout.origins
    slices, half = -(-shape[0] // layout.thickness), layout.thickness * layout.plane // 2 + 2
    r, unit = np.empty(3 * half, x.dtype), x.dtype.type(1)
    for front in range(first, end + 2 * len(stages)):
        for s in range(len(stages)):
            index, stage, omega = front - s, stages[s], weights[s]
            if not first + slope * s <= index < end - slope * s or not (layout.wraps or 0 <= index < slices):
                continue
            layers = index % slices * layout.thickness, min((index % slices + 1) * layout.thickness, shape[0])
            reds, blacks = _span(layout, layers, _REDS), _span(layout, layers, _BLACKS)
            if stage == START:
                _clear(x, layout, layers, _BLACKS)
                if len(plain):
                    _colour_in(plain, b, unit, layout, layers)
                for k in range(np.uint64(origins[0] + reds[0]), np.uint64(origins[0] + reds[1])):
                    x[k] = _weight(omega, d[k]) * b[k] / abs(d[k])
            elif stage == PROLONG:
                _transfer(_INWARD, coarse, x, omega, layout.halved, shape, origins, layers)
            elif stage == STORE:
                _transfer(_OUTWARD, plain, x, unit, _NOT_HALVED, shape, origins, layers)
            else:
                # One call serves the three stages, because each would be compiled as a copy of its own.
                weight = unit - unit if stage == RESTRICT else omega
                for colour in range(1 if stage == BLACK else 0, 1 if stage == RED else 2):
                    _defect(r, colour * half, x, b, A, layout, colour, blacks if colour else reds, weight)
                if stage == RESTRICT:
                    _transfer(_OUTWARD, coarse, r, unit, layout.halved, shape, (-reds[0], half - blacks[0]), layers)


@jit_reordered
def _recolour(start: int, stop: int, inward: bool, plain: Array, coloured: Array, gain: float, layout: Layout) -> None:
    factor = plain.dtype.type(gain)
    for first in range(start, stop, layout.thickness):
        layers = first, min(first + layout.thickness, stop)
        if inward:
            _colour_in(plain, coloured, factor, layout, layers)
        else:
            _transfer(_OUTWARD, plain, coloured, factor, _NOT_HALVED, layout.shape, layout.origins, layers)


@jit
def _product(
    start: int, stop: int, out: Array, x: Array, r: Array, faces: Any, row_sums: Array, layout: Layout
) -> tuple[float, float]:
    """Multiply as a sum of fluxes, in which nothing cancels, so single precision is enough.

    Return x · out and x · r.
    """
    (w0, w1, w2), (_, n1, n2), energy, slope = faces, layout.shape, 0.0, 0.0
    for first in range(start, stop, _PRODUCT_CELLS):
        count = min(_PRODUCT_CELLS, stop - first)
        for colour in range(2):
            c = np.uint64(layout.origins[colour] + first)
            low0, high0 = _neighbours(layout, colour, first, layout.plane)
            low1, high1 = _neighbours(layout, colour, first, n2 | 1)
            low2, high2 = _neighbours(layout, colour, first, 1)
            for k in range(np.uint64(count)):
                centre = x[c + k]
                across = w0[low0 + k] * (centre - x[low0 + k]) + w0[c + k] * (centre - x[high0 + k])
                along = w2[low2 + k] * (centre - x[low2 + k]) + w2[c + k] * (centre - x[high2 + k])
                out[c + k] = row_sums[c + k] * centre + across + along
            if n1 > 1:
                for k in range(np.uint64(count)):
                    out[c + k] += w1[low1 + k] * (x[c + k] - x[low1 + k]) + w1[c + k] * (x[c + k] - x[high1 + k])
            more_energy, more_slope = dots_between(np.int64(c), np.int64(c) + count, x, out, r)
            energy, slope = energy + more_energy, slope + more_slope
    return energy, slope


class ColouredGrid:
    """One operator in the coloured layout.

    `faces[a]` couples each cell to the next along axis a. `diagonal` is negative where nothing is coupled.
    """

    def __init__(self, faces: tuple[Array, ...], diagonal: Array, halved: Array) -> None:
        n0, n1, n2 = self.shape = shape = diagonal.shape
        plane = (n1 | 1) * (n2 | 1)
        rings = [axis for axis, face in enumerate(faces) if shape[axis] > 1 and face.take(-1, axis).any()]
        # Margins of zeros take the reads beyond the ends.
        margin, self._cells = plane // 2 + 40, n0 * plane // 2 + 1
        origins, thickness = (margin, 2 * margin + self._cells), 2 * (_SLICE_CELLS // plane // 2) or 1
        self.layout = Layout((n0, n1, n2), origins, plane, thickness, tuple(halved.tolist()), 0 in rings)
        inner = [self.coloured(face) if shape[a] > 1 else np.zeros(0, face.dtype) for a, face in enumerate(faces)]
        lasts, firsts, wrapped = ([np.zeros(0, kind)] for kind in (int, int, diagonal.dtype))
        for axis in rings:
            ends = [np.arange(n) if a != axis else np.array([n - 1]) for a, n in enumerate(shape)]
            lasts.append(self.places(*np.ix_(*ends)).ravel())
            firsts.append(self.places(*np.ix_(*(end * (a != axis) for a, end in enumerate(ends)))).ravel())
            wrapped.append(faces[axis].take(-1, axis).ravel())
            inner[axis][lasts[-1]] = 0
        cells, partners = np.concatenate(lasts + firsts), np.concatenate(firsts + lasts)
        order, d = np.argsort(cells), self.coloured(diagonal)
        if n1 % 2 == 0 or n2 % 2 == 0:  # the padding
            d[d == 0] = 1
        listed = cells[order], partners[order], np.concatenate(wrapped * 2)[order]
        self.coefficients = Coefficients((inner[0], inner[1], inner[2]), d, *listed)

    def coloured(self, plain: Array, dtype: Any = None, gain: float = 1.0) -> Array:
        out = self.new_vector(dtype or plain.dtype)
        split(_recolour, self.shape[0], plain.size, True, plain.ravel(), out, gain, self.layout)
        return out

    def plain(self, coloured: Array) -> Array:
        out = pages.empty(self.shape, coloured.dtype)
        split(_recolour, self.shape[0], out.size, False, out.ravel(), coloured, 1.0, self.layout)
        return out

    def product(self, x: Array, row_sums: Array, r: Array) -> tuple[Array, float, float]:
        """Return A x, x · A x and x · r, for coloured arrays. `row_sums` holds the sums of A's rows."""
        out, A = self.new_vector(x.dtype), self.coefficients
        shares = split(_product, self._cells, x.size // 2, out, x, r, A.faces, row_sums, self.layout)
        energy, slope = (float(sum(parts)) for parts in zip(*shares, strict=True))
        if len(A.cells):
            np.add.at(out, A.cells, fluxes := A.wrapped * (x[A.cells] - x[A.partners]))
            energy += float(x[A.cells].astype(float) @ fluxes)
        return out, energy, slope

    def places(self, i: Any, j: Any, k: Any) -> Array:
        """Return where cells lie in a coloured array."""
        cell = (i * (self.shape[1] | 1) + j) * (self.shape[2] | 1) + k
        return np.array(self.layout.origins)[cell % 2] + cell // 2

    def new_vector(self, dtype: Any) -> Array:
        margin, second = self.layout.origins
        vector = pages.empty(2 * second - margin, dtype)
        vector[:margin] = vector[second - margin - 2 : second] = vector[-margin - 2 :] = 0
        return vector

    def run(self, stages: Array, plain: Array, x: Array, b: Array, coarse: Array, weights: Array) -> None:
        """Run one pass. The arrays are those of `Vectors`, and `weights` those of `_pass`."""
        arguments, wraps = (
            (Vectors(plain.ravel(), x, b, coarse.ravel()), self.coefficients, self.layout),
            self.layout.wraps,
        )
        slices, thinnest = -(-self.shape[0] // self.layout.thickness), 2 * len(stages) + 4
        if slices < thinnest or (workers(x.size // 2) == 1 and not wraps):
            # Round a periodic first axis, a stage needs all of the one before.
            for group in [slice(s, s + 1) for s in range(len(stages))] if wraps else [slice(None)]:
                _pass(0, slices, 0, stages[group], *arguments, weights[group])
            return
        slabs = min(workers(x.size // 2), slices // thinnest)
        seams = [slab * slices // slabs for slab in range(slabs + 1)]
        if not wraps:
            seams[0], seams[-1] = -len(stages), slices + len(stages)

        def narrowing(start: int, stop: int) -> None:
            _pass(seams[start], seams[stop], 1, stages, *arguments, weights)

        def widening(start: int, stop: int) -> None:
            for seam in wedges[start:stop]:
                _pass(seam, seam, -1, stages, *arguments, weights)

        # Each thread's slab narrows from stage to stage, so they never meet. The wedges between them come last.
        wedges = seams[:-1] if wraps else seams[1:-1]
        split(narrowing, slabs, x.size // 2)
        split(widening, len(wedges), x.size // 2)
