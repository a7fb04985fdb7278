"""Red–black relaxation of a symmetric five- or seven-point operator, fused with the transfers to a coarser grid.

Grids are (n0, n1, n2), with n1 = 1 in 2D. Padded to odd n1 and n2, a cell's colour is the parity of its flat index.
Each colour is stored by itself, so a sweep is one plain loop with its neighbours at fixed distances in the other
colour. All stages of a pass follow each other one slice apart, so each slice comes from memory once.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fns.kernels import pages
from fns.kernels.compiling import Array, jit, jit_inlined, jit_reordered
from fns.kernels.threads import split, workers
from fns.kernels.vectors import dots_between

START, RED, BLACK, RESTRICT, PROLONG, STORE = range(6)
_SLICE_CELLS, _PRODUCT_CELLS = 4096, 1024
# Typed as the variables in their place are, because each literal would compile `_transfer` once more.
_UNIT, _INWARD, _OUTWARD = (0, 0, 0), np.True_, np.False_


@jit_inlined
def _transfer(
    inward: bool, plain: Array, coloured: Array, gain: Any, shifts: Any, box: Any, origin: Any, layers: Any
) -> None:
    """Between `layers` of a coloured array and the plain array of a grid that is halved where `shifts` says so.

    Values are added if any axis is halved, and otherwise copied. `origin` is where each colour starts.
    """
    _, n1, n2 = box
    m1, m2, evens, odds = -(-n1 >> shifts[1]), -(-n2 >> shifts[2]), np.uint64((n2 + 1) // 2), np.uint64(n2 // 2)
    one, copies = np.uint64(1), shifts[0] + shifts[1] + shifts[2] == 0
    for i in range(layers[0], layers[1]):
        for j in range(n1):
            cell, row = (i * (n1 | 1) + j) * (n2 | 1), np.uint64(((i >> shifts[0]) * m1 + (j >> shifts[1])) * m2)
            even, odd = np.uint64(origin[cell & 1] + (cell >> 1)), np.uint64(origin[~cell & 1] + (cell + 1 >> 1))
            last = row + (odds if shifts[2] else odds + odds)
            if inward and copies:
                for k in range(odds):
                    coloured[even + k], coloured[odd + k] = gain * plain[row + k + k], gain * plain[row + k + k + one]
                coloured[even + odds] = gain * plain[last] if evens > odds else 0
            elif copies:
                for k in range(odds):
                    plain[row + k + k], plain[row + k + k + one] = coloured[even + k], coloured[odd + k]
                if evens > odds:
                    plain[last] = coloured[even + odds]
            elif inward:
                for k in range(odds if shifts[2] else np.uint64(0)):
                    coloured[even + k] += gain * plain[row + k]
                    coloured[odd + k] += gain * plain[row + k]
                for k in range(np.uint64(0) if shifts[2] else odds):
                    coloured[even + k] += gain * plain[row + k + k]
                    coloured[odd + k] += gain * plain[row + k + k + one]
                if evens > odds:
                    coloured[even + odds] += gain * plain[last]
            else:
                for k in range(odds if shifts[2] else np.uint64(0)):
                    plain[row + k] += coloured[even + k] + coloured[odd + k]
                for k in range(np.uint64(0) if shifts[2] else odds):
                    plain[row + k + k] += coloured[even + k]
                    plain[row + k + k + one] += coloured[odd + k]
                if evens > odds:
                    plain[last] += coloured[even + odds]


@jit_inlined
def _clear(coloured: Array, origin: Any, layers: Any, plane: int) -> None:
    """For the line of padding that an even n1 needs."""
    for colour in range(2):
        first, end = layers[0] * plane + 1 - colour >> 1, layers[1] * plane + 1 - colour >> 1
        for k in range(np.uint64(origin[colour] + first), np.uint64(origin[colour] + end)):
            coloured[k] = 0


@jit_inlined
def _weight(omega: Any, diagonal: Any) -> Any:
    """A cell that is coupled to nothing is solved outright, which wipes off what the coarse correction put there."""
    return np.float32(1) if diagonal < 0 else omega


@jit_inlined
def _defect(
    r: Array, place: int, x: Array, b: Array, grid: Any, box: Any, origin: Any, colour: int, span: Any, omega: Any
) -> None:
    """For one colour's cells in `span`: relax with the weight `omega`, or if that is zero, r[place:] ← b − A x."""
    (w0, w1, w2), d, (cells, partners, links) = grid
    _, n1, n2 = box
    own, other, count, out = origin[colour] + span[0], origin[1 - colour] + span[0], span[1] - span[0], np.uint64(place)
    plane, row, c = (n1 | 1) * (n2 | 1), n2 | 1, np.uint64(own)
    low0, high0 = np.uint64(other + (colour - plane >> 1)), np.uint64(other + (colour + plane >> 1))
    low1, high1 = np.uint64(other + (colour - row >> 1)), np.uint64(other + (colour + row >> 1))
    low2, high2 = np.uint64(other + colour - 1), np.uint64(other + colour)
    source, at = b, c
    if n1 > 1 or len(cells):
        source, at = r, np.uint64(len(r) - count)
        for k in range(np.uint64(count * (n1 == 1))):
            r[at + k] = b[c + k]
        for k in range(np.uint64(count * (n1 > 1))):
            r[at + k] = b[c + k] + w1[low1 + k] * x[low1 + k] + w1[c + k] * x[high1 + k]
        for link in range(np.searchsorted(cells, own), np.searchsorted(cells, own + count)):
            r[len(r) - count + cells[link] - own] += links[link] * x[partners[link]]
    for k in range(np.uint64(count * (omega != 0))):
        across = w0[low0 + k] * x[low0 + k] + w0[c + k] * x[high0 + k]
        along = w2[low2 + k] * x[low2 + k] + w2[c + k] * x[high2 + k]
        x[c + k] += _weight(omega, d[c + k]) * ((source[at + k] + across + along) / abs(d[c + k]) - x[c + k])
    for k in range(np.uint64(count * (omega == 0))):
        across = w0[low0 + k] * x[low0 + k] + w0[c + k] * x[high0 + k]
        along = w2[low2 + k] * x[low2 + k] + w2[c + k] * x[high2 + k]
        r[out + k] = source[at + k] + across + along - abs(d[c + k]) * x[c + k]


@jit_reordered
def _pass(
    first: int, end: int, slope: int, stages: Array, vectors: Any, grid: Any, layout: Array, weights: Array
) -> None:
    """Stage s covers the slices from first + slope · s up to end − slope · s.

    `weights[s]` is the weight of its relaxation or coarse correction.
    """
    (plain, x, b, coarse), d = vectors, grid[1]
    box, origin, shifts = (layout[0], layout[1], layout[2]), (layout[3], layout[4]), (layout[5], layout[6], layout[7])
    thickness, wraps, plane = layout[8], layout[9], (box[1] | 1) * (box[2] | 1)
    slices, half, unit = -(-box[0] // thickness), thickness * plane // 2 + 2, x.dtype.type(1)
    r = np.empty(3 * half, x.dtype)
    for front in range(first, end + 2 * len(stages)):
        for s in range(len(stages)):
            index, stage, omega = front - s, stages[s], weights[s]
            if not first + slope * s <= index < end - slope * s or not (wraps or 0 <= index < slices):
                continue
            layers = index % slices * thickness, min((index % slices + 1) * thickness, box[0])
            reds = layers[0] * plane + 1 >> 1, layers[1] * plane + 1 >> 1
            blacks = layers[0] * plane >> 1, layers[1] * plane >> 1
            colour = int(stage == BLACK)
            span = blacks if colour else reds
            own, count = np.uint64(origin[colour] + span[0]), np.uint64(span[1] - span[0])
            if stage == START:
                others = np.uint64(origin[1] + blacks[0]), np.uint64(origin[1] + blacks[1])
                for k in range(others[0], others[1]):
                    x[k] = 0
                if len(plain):
                    if not box[1] & 1:
                        _clear(b, origin, layers, plane)
                    _transfer(_INWARD, plain, b, unit, _UNIT, box, origin, layers)
                for k in range(count):
                    x[own + k] = _weight(omega, d[own + k]) * b[own + k] / abs(d[own + k])
            elif stage == PROLONG:
                _transfer(_INWARD, coarse, x, omega, shifts, box, origin, layers)
            elif stage == STORE:
                _transfer(_OUTWARD, plain, x, unit, _UNIT, box, origin, layers)
            else:
                omega = omega if stage != RESTRICT else unit - unit
                for done in range(1 + (stage == RESTRICT)):
                    span = blacks if colour + done else reds
                    _defect(r, done * half, x, b, grid, box, origin, colour + done, span, omega)
                if stage == RESTRICT:
                    _transfer(_OUTWARD, coarse, r, unit, shifts, box, (-reds[0], half - blacks[0]), layers)


@jit_reordered
def _recolour(start: int, stop: int, inward: bool, plain: Array, coloured: Array, gain: float, layout: Array) -> None:
    box, origin = (layout[0], layout[1], layout[2]), (layout[3], layout[4])
    plane, thickness = (box[1] | 1) * (box[2] | 1), layout[8]
    for first in range(start, stop, thickness):
        layers = first, min(first + thickness, stop)
        if inward and not box[1] & 1:
            _clear(coloured, origin, layers, plane)
        _transfer(inward, plain, coloured, plain.dtype.type(gain), _UNIT, box, origin, layers)


@jit
def _product(start: int, stop: int, out: Array, x: Array, r: Array, grid: Any, layout: Array) -> tuple[float, float]:
    """As a sum of fluxes, in which nothing cancels, so single precision is enough. Returns x · out and x · r."""
    (faces, surplus), energy, slope = grid, 0.0, 0.0
    (w0, w1, w2), row, plane = faces, layout[2] | 1, (layout[1] | 1) * (layout[2] | 1)
    for first in range(start, stop, _PRODUCT_CELLS):
        count = min(_PRODUCT_CELLS, stop - first)
        for colour in range(2):
            c, other = np.uint64(layout[3 + colour] + first), layout[4 - colour] + first
            low0, high0 = np.uint64(other + (colour - plane >> 1)), np.uint64(other + (colour + plane >> 1))
            low1, high1 = np.uint64(other + (colour - row >> 1)), np.uint64(other + (colour + row >> 1))
            low2, high2 = np.uint64(other + colour - 1), np.uint64(other + colour)
            for k in range(np.uint64(count)):
                own = x[c + k]
                across = w0[low0 + k] * (own - x[low0 + k]) + w0[c + k] * (own - x[high0 + k])
                along = w2[low2 + k] * (own - x[low2 + k]) + w2[c + k] * (own - x[high2 + k])
                out[c + k] = surplus[c + k] * own + across + along
            for k in range(np.uint64(count * (layout[1] > 1))):
                out[c + k] += w1[low1 + k] * (x[c + k] - x[low1 + k]) + w1[c + k] * (x[c + k] - x[high1 + k])
            more = dots_between(np.int64(c), np.int64(c) + count, x, out, r)
            energy, slope = energy + more[0], slope + more[1]
    return energy, slope


@dataclass(frozen=True)
class ColouredGrid:
    """One operator in the coloured layout. Couplings round periodic sides are kept apart, as a list."""

    shape: tuple[int, ...]
    layout: Array
    arrays: tuple[Any, ...]

    @staticmethod
    def of(faces: tuple[Array, ...], diagonal: Array, shifts: Array) -> "ColouredGrid":
        """`faces[a]` couples each cell to the next along axis a. `diagonal` is negative where nothing is coupled."""
        n0, n1, n2 = shape = diagonal.shape
        plane, rings = (
            (n1 | 1) * (n2 | 1),
            [axis for axis, face in enumerate(faces) if shape[axis] > 1 and face.take(-1, axis).any()],
        )
        # Margins of zeros take the reads beyond the ends.
        margin, cells = plane // 2 + 40, n0 * plane // 2 + 1
        origins, thickness = (margin, 2 * margin + cells), 2 * (_SLICE_CELLS // plane // 2) or 1
        layout = np.array([*shape, *origins, *shifts, thickness, 0 in rings])
        grid = ColouredGrid(shape, layout, ())

        inner = [grid.coloured(face) if shape[a] > 1 else np.zeros(0, face.dtype) for a, face in enumerate(faces)]
        lasts, firsts, links = ([np.zeros(0, kind)] for kind in (int, int, diagonal.dtype))
        for axis in rings:
            ends = [np.arange(n) if a != axis else np.array([n - 1]) for a, n in enumerate(shape)]
            lasts.append(grid.places(*np.ix_(*ends)).ravel())
            firsts.append(grid.places(*np.ix_(*(end * (a != axis) for a, end in enumerate(ends)))).ravel())
            links.append(faces[axis].take(-1, axis).ravel())
            inner[axis][lasts[-1]] = 0
        ends_of_links, partners = np.concatenate(lasts + firsts), np.concatenate(firsts + lasts)
        order, d = np.argsort(ends_of_links), grid.coloured(diagonal)
        if not n1 & n2 & 1:
            d[d == 0] = 1
        return ColouredGrid(
            shape, layout, (tuple(inner), d, (ends_of_links[order], partners[order], np.concatenate(links * 2)[order]))
        )

    def coloured(self, plain: Array, dtype: Any = None, gain: float = 1.0) -> Array:
        out = self.new_vector(dtype or plain.dtype)
        split(_recolour, self.shape[0], plain.size, True, plain.ravel(), out, gain, self.layout)
        return out

    def plain(self, coloured: Array) -> Array:
        out = pages.empty(self.shape, coloured.dtype)
        split(_recolour, self.shape[0], out.size, False, out.ravel(), coloured, 1.0, self.layout)
        return out

    def product(self, x: Array, surplus: Array, r: Array) -> tuple[Array, float, float]:
        """A x, x · A x and x · r, for coloured arrays. `surplus` holds the sums of A's rows."""
        out, (faces, _, (cells, partners, links)) = self.new_vector(x.dtype), self.arrays
        count = int(self.layout[4] - 2 * self.layout[3])
        shares = split(_product, count, x.size // 2, out, x, r, (faces, surplus), self.layout)
        energy, slope = (float(sum(parts)) for parts in zip(*shares, strict=True))
        if len(cells):
            np.add.at(out, cells, fluxes := links * (x[cells] - x[partners]))
            energy += float(x[cells].astype(float) @ fluxes)
        return out, energy, slope

    def places(self, i: Any, j: Any, k: Any) -> Array:
        """Where cells lie in a coloured array."""
        cell = (i * (self.shape[1] | 1) + j) * (self.shape[2] | 1) + k
        return self.layout[3:5][cell & 1] + (cell >> 1)

    def new_vector(self, dtype: Any) -> Array:
        margin, second = self.layout[3:5].tolist()
        vector = pages.empty(2 * second - margin, dtype)
        vector[:margin] = vector[second - margin - 2 : second] = vector[-margin - 2 :] = 0
        return vector

    def run(self, stages: Array, plain: Array, x: Array, b: Array, coarse: Array, weights: Array) -> None:
        """START reads `plain`, if it is not empty, into b; STORE writes x to it. `weights` are as in `_pass`."""
        arguments = (plain.ravel(), x, b, coarse.ravel()), self.arrays, self.layout
        slices, thinnest = -(-self.shape[0] // int(self.layout[8])), 2 * len(stages) + 4
        if slices < thinnest or (workers(x.size // 2) == 1 and not self.layout[9]):
            # Round a periodic first axis, a stage needs all of the one before.
            for group in map(slice, range(len(stages)), range(1, len(stages) + 1)) if self.layout[9] else [slice(None)]:
                _pass(0, slices, 0, stages[group], *arguments, weights[group])
            return
        slabs = min(workers(x.size // 2), slices // thinnest)
        seams = [slab * slices // slabs for slab in range(slabs + 1)]
        if not self.layout[9]:
            seams[0], seams[-1] = -len(stages), slices + len(stages)

        def narrowing(start: int, stop: int) -> None:
            _pass(seams[start], seams[stop], 1, stages, *arguments, weights)

        # Each thread's slab narrows from stage to stage, so they never meet. The wedges between them come last.
        split(narrowing, slabs, x.size // 2)
        for seam in seams[1 - self.layout[9] : -1]:
            _pass(seam, seam, -1, stages, *arguments, weights)
