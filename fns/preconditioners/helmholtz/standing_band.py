"""The low band of the sine or cosine modes that fit a grid's sides, and the coarser grid that holds it."""

import functools
import math
import operator
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from fns import transforms
from fns.operators.symbol import as_image, symbol
from fns.preconditioners.inverse import Approximation
from fns.runtime import pages
from fns.runtime.compiling import (
    NUMPY_TYPES,
    Array,
    Offsets,
    along,
    empty_beside,
    host,
    resized,
    runs_compiled,
    trailing,
)
from fns.runtime.threads import split
from fns.transforms import SeparableTransform

_FEWEST_POINTS = 16
# A term's work for each point, in that of a plain vector operation.
_WORK = 8


class StandingBand:
    """The low band. `angles` says up to which frequency each axis is kept. All transforms are orthonormal."""

    def __init__(self, sides: tuple[str, ...], grid: tuple[int, ...], angles: list[float]) -> None:
        needed = (max(math.ceil(n * angle / math.pi), _FEWEST_POINTS) for n, angle in zip(grid, angles, strict=True))
        self.grid = tuple(min(transforms.fast_length(m), n) for m, n in zip(needed, grid, strict=True))
        self.low = trailing(*(slice(m) for m in self.grid))
        self.fine = SeparableTransform(sides, grid)
        # The same sines, taken at the middles of the coarse cells, where their transform is several times faster.
        self.coarse = SeparableTransform(tuple(side.replace("dirichlet", "wall") for side in sides), self.grid)
        self.fine_cosines, self.cosines = (
            SeparableTransform(("neumann",) * len(grid), shape) for shape in (grid, self.grid)
        )

    def laplacian(self, row: Tensor, offsets: Offsets, cosines: bool = False) -> Tensor:
        """Return the symbol of a row without its sum: over all modes of the fine grid, or over the band's cosines."""
        image, angles = as_image(row[None], offsets), (self.fine_cosines if cosines else self.fine).frequencies()
        angles = [angle[:m] for angle, m in zip(angles, self.grid, strict=True)] if cosines else angles
        return symbol(image, angles, [True] * len(angles))[0].real - image.sum()

    def coarsened(self, field: Tensor) -> Tensor:
        """Return a coefficient's low band, up to half a cell out of place.

        Stored models without rounds were trained so.
        """
        share = math.prod(self.grid) / math.prod(self.fine.grid)
        return self.cosines.inverse(self.fine_cosines.forward(field)[self.low] * share**0.5)

    def amplitudes(self, field: Tensor) -> Tensor:
        """Return the amplitudes of a coefficient's cosines in the band, over the same interval as the band's sines."""
        for axis, (side, m, n) in enumerate(zip(self.fine.sides, self.grid, field.shape, strict=True)):
            gain = field.real.new_ones(m)
            if side == "dirichlet":  # its n points lie between n + 1 cells
                field = _sums_between(field, axis)
                gain = 0.5 / (torch.arange(m).to(gain) * (math.pi / 2 / (n + 1))).cos().clamp_min(0.3)
            T = SeparableTransform(tuple("neumann" if a == axis else "" for a in range(field.ndim)), tuple(field.shape))
            modes = T.forward(field, overwrite=side == "dirichlet").narrow(axis, 0, m)
            field = modes * along(gain / field.shape[axis] ** 0.5, axis, field.ndim)
        return field

    def from_amplitudes(self, amplitudes: Tensor) -> Tensor:
        """Return the coefficient on the coarse grid. Amplitudes beyond the band are left out."""
        return self.cosines.inverse(amplitudes[self.low] * math.prod(self.grid) ** 0.5, overwrite=True)

    def multiplying_by(self, multiplier: Tensor) -> Approximation:
        """Multiply on the coarse grid. A sum of one function per axis gives each thread an axis to transform."""
        T, dim = self.coarse, len(self.grid)
        corner = multiplier[(0,) * dim]
        lines = (multiplier[tuple(slice(None) if a == axis else slice(1) for a in range(dim))] for axis in range(dim))
        parts = [line - corner * (1 - 1 / dim) for line in lines]
        is_sum = runs_compiled(multiplier) and torch.allclose(functools.reduce(torch.add, parts), multiplier, atol=1e-6)
        on_host = [host(part).astype(NUMPY_TYPES[part.dtype.to_complex()]) for part in parts] if is_sum else []
        along_axis = [
            replace(T, sides=tuple(side if a == axis else "" for a, side in enumerate(T.sides))) for axis in range(dim)
        ]

        def one_axis(k: int, x: Array, out: Array) -> None:
            out[...] = x
            along_axis[k].filter_in_place(out, on_host[k])

        def apply(x: Tensor) -> Tensor:
            if not (is_sum and runs_compiled(x)):
                return T.inverse(T.forward(x) * multiplier)
            return _sum_in_threads(one_axis, dim, host(x))

        return apply

    def terms(self, p: Tensor, theta: Tensor, q: Tensor) -> Approximation:
        """Return r ↦ Σₖ pₖ ⊙ T⁻¹(ϑₖ ⊙ T(qₖ ⊙ r)) on the coarse grid."""
        T, compiled = self.coarse, runs_compiled(p, theta, q)
        after, multipliers, before = (list(host(factor)) if compiled else [] for factor in (p, theta, q))

        def term(k: int, r: Array, out: Array) -> None:
            T.filter_in_place(np.multiply(r, before[k], out=out), multipliers[k])
            out *= after[k]

        def apply(r: Tensor) -> Tensor:
            if not (compiled and runs_compiled(r)):
                return (p * T.inverse(theta * T.forward(q * r.unsqueeze(1)))).sum(1)
            return _sum_in_threads(term, len(p), host(r))

        return apply


def _sums_between(field: Tensor, axis: int) -> Tensor:
    """Return the sums of each two neighbours along the axis; beyond the ends, the field goes on as it ends."""
    n = field.shape[axis]
    sums = empty_beside(field, *resized(tuple(field.shape), axis, n + 1))
    torch.add(field.narrow(axis, 0, n - 1), field.narrow(axis, 1, n - 1), out=sums.narrow(axis, 1, n - 1))
    for end, last in ((0, 0), (n, n - 1)):
        sums.select(axis, end).copy_(2 * field.select(axis, last))
    return sums


def _sum_in_threads(term: Callable[[int, Array, Array], None], count: int, x: Array) -> Tensor:
    """`term(k, x, out)` fills `out`. A thread takes whole terms, each of which stays in its cache."""

    def share(start: int, stop: int) -> Array:
        total, scratch = pages.empty((2, *x.shape), x.dtype)
        term(start, x, total)
        for k in range(start + 1, stop):
            term(k, x, scratch)
            total += scratch
        return total

    return torch.from_numpy(functools.reduce(operator.iadd, split(share, count, _WORK * count * x.size)))
