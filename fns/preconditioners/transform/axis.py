"""One axis of a separable operator: its two banded matrices M and K, and the modes that diagonalise both."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg
import torch

from fns.runtime.compiling import Array
from fns.runtime.concurrency import cached_property
from fns.transforms import SIDES, SeparableTransform

# Entries that agree to this are taken as equal; the iteration removes what that leaves.
SAME = 1e-10
# Beyond this growth of the modes from one end of the axis to the other, double precision cannot hold them.
_MOST_GROWTH = 1e8


def median(values: Array, axis: int | None = 0) -> Array:
    if np.iscomplexobj(values):
        return median(values.real, axis) + 1j * median(values.imag, axis)
    # For a few samples, sorting is several times quicker than NumPy's own median.
    ordered, count = np.sort(values, axis), values.size if axis is None else values.shape[axis]
    return (ordered.take((count - 1) // 2, axis) + ordered.take(count // 2, axis)) / 2


def median_bands(bands: Array) -> Array:
    """Return the median of banded matrices (samples, …, band). Their row sums have their own, so zero stays zero."""
    if len(bands) == 1:
        return bands[0].copy()
    typical = median(bands)
    typical[..., bands.shape[-1] // 2] += median(bands.sum(-1)) - typical.sum(-1)
    return typical


def band_columns(n: int, width: int) -> Array:
    return (np.arange(n)[:, None] + np.arange(width) - width // 2) % n


@dataclass(frozen=True)
class Modes:
    """The modes of one axis.

    `analysis` · M · `synthesis` = diag(m), and likewise for K and k. Both are None for a fast transform.
    """

    m: Array
    k: Array
    analysis: Array | None = None
    synthesis: Array | None = None


@dataclass(frozen=True)
class Axis:
    """The two banded matrices of one axis.

    `mass[j, radius + q]` is M[j, j + q], wrapping round; `stiffness` is K. `misfit` is how much the lines differ.
    """

    mass: Array
    stiffness: Array
    periodic: bool
    misfit: float

    @staticmethod
    def from_lines(masses: Array, stiffnesses: Array, periodic: bool) -> "Axis":
        """Fit it to grid lines (lines, n, band), each of which gives a multiple of M and a mixture of M and K."""
        centre = masses.shape[2] // 2
        if (coupled := (np.abs(masses.sum(2)) > 0).mean(1) > 0.5).any():
            masses, stiffnesses = _normalised(masses[coupled], masses[coupled].sum(2)), stiffnesses[coupled]
        else:
            masses = np.broadcast_to(np.eye(masses.shape[2], dtype=masses.dtype)[centre], masses.shape)
        mass_sums = masses.sum(2)
        shifts = median(stiffnesses.sum(2) / np.where(mass_sums == 0, 1, mass_sums), 1)
        stiffnesses = stiffnesses - shifts[:, None, None] * masses
        stiffnesses = _normalised(stiffnesses, stiffnesses[..., centre] - stiffnesses.sum(2))
        mass, stiffness = median_bands(masses), median_bands(stiffnesses)
        misfit = sum(
            float((np.abs(lines - typical).sum(2) / (np.abs(typical).sum(1) + 1e-12)).clip(max=1).mean())
            for lines, typical in ((masses, mass), (stiffnesses, stiffness))
        )
        return Axis(mass, stiffness, periodic, misfit)

    def equals(self, other: "Axis") -> bool:
        same_bands = np.array_equal(self.mass, other.mass) and np.array_equal(self.stiffness, other.stiffness)
        return same_bands and (self.periodic, self.misfit) == (other.periodic, other.misfit)

    @property
    def n(self) -> int:
        return len(self.mass)

    @property
    def centre(self) -> int:
        return self.mass.shape[1] // 2

    @cached_property
    def _fast(self) -> tuple[str, Modes] | None:
        scale, columns = self.mass[:, self.centre], band_columns(*self.mass.shape)
        if not scale.all():
            return None
        rows = np.stack([self.mass, self.stiffness]) / scale[:, None]
        inside = rows[:, self.centre : self.n - self.centre]
        if inside.size and np.abs(inside - inside[:, :1]).max() > SAME * np.abs(inside).max():
            return None
        # A matrix is diagonal if it multiplies two unrelated vectors by the same factors.
        probes = np.stack([np.ones(self.n), 2 + np.cos(np.arange(self.n) ** 2.0)])
        for side in ["periodic"] if self.periodic else SIDES[:-1]:
            transform = SeparableTransform((side,), (self.n,))
            signals = transform.inverse(torch.from_numpy(probes)).numpy()
            images = np.einsum("mjq,pjq->mpj", rows, signals[:, columns])
            factors = transform.forward(torch.from_numpy(images)).numpy() / probes
            if np.abs(factors[:, 0] - factors[:, 1]).max() <= SAME * np.abs(factors).max():
                angles, middle = transform.frequencies()[0].numpy(), rows[:, self.n // 2]
                if not inside.size:
                    return side, Modes(*factors[:, 0])
                # From the stencil, because the smallest factors need their relative accuracy.
                phases = np.outer(np.arange(middle.shape[1]) - self.centre, angles)
                values = middle.sum(1, keepdims=True) - middle @ (2 * np.sin(phases / 2) ** 2)
                if np.abs(middle - middle[:, ::-1]).max() > SAME * np.abs(middle).max():
                    values = values + 1j * middle @ np.sin(phases)
                return side, Modes(*values)
        return None

    @property
    def side(self) -> str:
        """The fast transform that fits once the rows are divided by M's diagonal, or ""."""
        return self._fast[0] if self._fast else ""

    @cached_property
    def symmetric(self) -> bool:
        if np.iscomplexobj(self.mass) or not (self.mass[:, self.centre] > 0).all():
            return False
        columns, back = band_columns(*self.mass.shape), np.arange(self.mass.shape[1])[::-1]
        return all(
            (np.abs(bands - bands[columns, back]) <= SAME * np.abs(bands).sum(1, keepdims=True)).all()
            for bands in (self.mass, self.stiffness)
        )

    @property
    def has_modes(self) -> bool:
        """Whether the eigenvectors can be used. Strong convection makes them nearly parallel."""
        if self.side or self.symmetric or self.periodic or not self.centre:
            return True
        lower, upper = np.abs(self.stiffness[1:, self.centre - 1]), np.abs(self.stiffness[:-1, self.centre + 1])
        both = (lower > 0) & (upper > 0)
        return bool(both.mean() > 0.5 and np.ptp(np.log(lower[both] / upper[both]).cumsum()) < 2 * np.log(_MOST_GROWTH))

    @property
    def mode_flops(self) -> float:
        """The operations that find the modes, by LAPACK's usual counts."""
        if self.side:
            return 0.0
        if not self.symmetric:
            return 10.0 * self.n**3
        return 600.0 * self.n**2 if self._tridiagonal else 3.0 * self.n**3

    @property
    def _tridiagonal(self) -> bool:
        return self.centre == 1 and not self.periodic and not self.mass[:, ::2].any()

    def _dense(self, bands: Array) -> Array:
        matrix = np.zeros((self.n, self.n), bands.dtype)
        np.add.at(matrix, (np.arange(self.n)[:, None], band_columns(*bands.shape)), bands)
        return matrix

    def modes(self) -> Modes:
        modes = self._fast[1] if self._fast else self._eigenvectors()
        k = modes.k.copy()
        if (np.abs(self.stiffness.sum(1)) <= 1e-13 * np.abs(self.stiffness).sum(1)).all():
            k[np.abs(k).argmin()] = 0
        return Modes(modes.m, k, modes.analysis, modes.synthesis)

    def _eigenvectors(self) -> Modes:
        if self.symmetric and self._tridiagonal:
            root = self.mass[:, 1] ** -0.5
            k, vectors = scipy.linalg.eigh_tridiagonal(
                self.stiffness[:, 1] * root**2, self.stiffness[:-1, 2] * root[:-1] * root[1:], lapack_driver="stemr"
            )
            vectors = vectors * root[:, None]
            return Modes(np.ones(self.n), k, vectors.T, vectors)
        M, K = self._dense(self.mass), self._dense(self.stiffness)
        if self.symmetric and (2 * self.mass[:, self.centre] >= (1 - SAME) * np.abs(self.mass).sum(1)).all():
            k, vectors = scipy.linalg.eigh(K, M, check_finite=False)
            return Modes(np.ones(self.n), k, vectors.T, vectors)
        # M is singular where a row states a derivative, so the pencil is inverted from a shifted K.
        shift = 0.7310585
        shifted = K + shift * M
        m, vectors = np.linalg.eig(np.linalg.solve(shifted, M))
        return Modes(m, 1 - shift * m, np.linalg.inv(shifted @ vectors), vectors)


class UniformAxis(Axis):
    """An axis on which M is the identity and K the second difference, so that its modes need no search."""

    @staticmethod
    def of(n: int, periodic: bool) -> "UniformAxis":
        mass, stiffness = (constant_bands(np.array(row), n, periodic) for row in ([0.0, 1, 0], [-1.0, 2, -1]))
        return UniformAxis(mass, stiffness, periodic, 0.0)

    @cached_property
    def _fast(self) -> tuple[str, Modes]:
        side = "periodic" if self.periodic else "dirichlet"
        angles = SeparableTransform((side,), (self.n,)).frequencies()[0].numpy()
        return side, Modes(np.ones(self.n), 4 * np.sin(angles / 2) ** 2)


def constant_bands(rows: Array, n: int, periodic: bool) -> Array:
    """Tridiagonal matrices (…, n, 3) that repeat `rows` (…, 3)."""
    bands = np.repeat(rows[..., None, :], n, -2)
    if not periodic:
        bands[..., 0, 0] = bands[..., -1, 2] = 0
    return bands


def _normalised(bands: Array, sizes: Array) -> Array:
    """Return each line divided by a number that is proportional to its `sizes` (lines, n)."""
    totals = sizes.sum(1)
    scale = np.median(np.abs(sizes), 1) * totals / np.maximum(np.abs(totals), 1e-300)
    return bands / np.where(scale == 0, 1, scale)[:, None, None]
