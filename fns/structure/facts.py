"""What kind of operator this is. These choose the method, its precision and its acceleration."""

import numpy as np
import scipy.sparse
import torch

from fns.kernels.profile import HOLLOW
from fns.kernels.sparse import Search, breadth_first, parts
from fns.kernels.vectors import extremes
from fns.kernels.yee import ROW_LENGTH
from fns.operators.operator import MOST_FIELDS, AnyOperator, Operator, opposite
from fns.runtime.compiling import SMALL, Array, host, trailing
from fns.runtime.concurrency import cached_property
from fns.structure.constant import find_constant
from fns.structure.multipliers import find_multipliers
from fns.structure.points import Points, find_points
from fns.structure.regions import ConstantNullSpace, find_constant_null_space
from fns.structure.yee_grid import YeeGrid, find_yee_grid

_MOST_CONSTRAINTS = 16  # more multipliers than this make a saddle point
_MOST_SAMPLES = 2048  # rows that the sample holds
_PLANAR = 8  # the front of a 2D mesh is at most this many times the root of the unknowns
_SURELY_PLANAR = 4  # above this many times, it may also be the front of a slender 3D body
_STAGGERED_ROW = 18  # entries, at most
_LARGE_JUMP = 200  # a ratio of the diagonal between neighbours
_TRIFLING_SHARE = 0.02  # entries with a smaller share of their row do not change its kind
_FIT_FOR_A_PIVOT = 0.02  # the least share of its row that a diagonal entry must have
_WEAK_DIAGONAL = 0.1  # a share of the row


def _unabsorbed(sums: Array) -> Array:
    return np.abs(sums.imag) < -0.2 * sums.real


def _dimension(fronts: Array) -> float:
    """Return d, where the unknowns within a distance r grow as r^d, before the sides of the domain hold them back."""
    far = max(int(np.argmax(fronts >= fronts.max() / 2)), 1)
    near = far // 2
    return float(np.log(fronts[: far + 1].sum() / fronts[: near + 1].sum()) / np.log((far + 0.5) / (near + 0.5)))


class Facts:
    """Facts about one prepared operator, each computed when first asked for. Most read only a sample of rows."""

    def __init__(self, A: AnyOperator, kinds: Array | None = None, isolated_points: int = 0) -> None:
        self.A, self._kinds, self.isolated_points = A, kinds, isolated_points
        self.stencil = A if isinstance(A, Operator) else None
        self.real = not A.dtype.is_complex

    @cached_property
    def _sample(self) -> tuple[Array, Array]:
        diagonal, others = self.A.sample_rows()
        step = len(diagonal) // _MOST_SAMPLES | 1
        diagonal, others = diagonal[::step], np.ascontiguousarray(others[:, ::step])
        coupled = others.any(0)
        return (diagonal[coupled], others[:, coupled]) if coupled.any() else (diagonal, others)

    @cached_property
    def _sizes(self) -> Array:
        diagonal, others = self._sample
        return np.abs(diagonal) + np.abs(others).sum(0) + 1e-300

    @cached_property
    def relative_sums(self) -> Array:
        diagonal, others = self._sample
        return (diagonal + others.sum(0)) / self._sizes

    @cached_property
    def oscillatory(self) -> bool:
        """Whether most row sums are negative enough, as in the Helmholtz equation, to make A indefinite."""
        side = max(self.stencil.grid) if self.stencil else self.A.unknowns**0.5
        return self.A.unknowns > 1 and float(np.quantile(self.relative_sums.real, 0.8)) < -0.25 / side**2

    @cached_property
    def is_damped(self) -> bool:
        """Whether a mass term, as in a short time step, keeps every mode from being slow."""
        return float(np.quantile(self.relative_sums.real, 0.02)) > _TRIFLING_SHARE / 2 and self.constant is None

    @cached_property
    def absorbing_sides(self) -> bool:
        """Whether waves are damped near the sides of every axis, so that none comes round a periodic box."""
        A = self.stencil
        if A is None or self.real or A.is_constant or min(A.grid) < 12:
            return False
        for axis in range(A.dim):
            depth = min(max(A.radii[axis], 2), A.grid[axis] // 2)
            layers = torch.tensor([depth, A.grid[axis] - 1 - depth], device=A.device)
            sums = A.coefficients[0].index_select(axis + 1, layers).sum(0)
            if (sums.imag.abs() > 0.1 * sums.real.abs()).double().mean() < 0.4:
                return False
        return True

    @property
    def open_waves(self) -> bool:
        """Whether A is a complex wave operator on a grid whose sides absorb."""
        return self.stencil is not None and self.oscillatory and self.absorbing_sides

    @property
    def absorption_sign(self) -> float:
        """That of the imaginary part of κ², which depends on the convention for time."""
        return -float(np.copysign(1, self.relative_sums.imag.sum()))

    @cached_property
    def trapping(self) -> float:
        """The largest κ² over the typical one, outside the absorbing layers. Slow bodies guide and trap waves."""
        free = -self.relative_sums.real[_unabsorbed(self.relative_sums)]
        return float(free.max() / np.median(free)) if len(free) else 1.0

    @cached_property
    def wavenumber(self) -> float:
        """The largest κ outside the absorbing layers, in radians per point."""
        free = _unabsorbed(self.relative_sums)
        return float(4 * len(self.A.grid) * -self.relative_sums.real[free].min(initial=-1e-12)) ** 0.5

    @cached_property
    def density_contrast(self) -> float:
        """For waves: the range of the coefficient under the derivative, outside the absorbing layers."""
        sizes = np.abs(self._sample[0])[np.abs(self.relative_sums.imag) < -0.01 * self.relative_sums.real]
        return float(np.divide(*np.quantile(sizes, [0.98, 0.02]))) if len(sizes) else 1.0

    @cached_property
    def roughness(self) -> float:
        """About the share of κ² that varies faster than the waves do, from its steps along some grid lines."""
        assert self.stencil is not None
        A, steps = self.stencil.per_point(), 0.0
        for axis in range(A.dim):
            lines = (slice(1, -1, 1 if a == axis else max(n // 12, 1)) for a, n in enumerate(A.grid))
            rows = host(A.coefficients[0][trailing(*lines)].movedim(axis + 1, -1))
            sums = rows.sum(0) / (np.abs(rows).sum(0) + 1e-300)
            free = _unabsorbed(sums)
            steps += np.square(np.diff(sums.real) * free[..., 1:] * free[..., :-1]).mean()
        return float(steps**0.5 * 4 * A.dim / self.wavenumber**2.5)

    @cached_property
    def symmetric(self) -> bool:
        """Whether A is Hermitian enough for CG, as after assembly in single precision or a trip through a file."""
        if (np.abs(self._sample[0].imag) > 1e-6 * self._sizes).any() or self.A.circulates:
            return False
        return self.A.hermitian or (not self.A.is_constant and self.A.sparse.asymmetry <= 1e-6)

    @cached_property
    def positive_diagonal(self) -> bool:
        return extremes(self.A.diagonal.real)[0] > 0

    @cached_property
    def nonzero_diagonal(self) -> bool:
        return self.positive_diagonal or bool(self.A.diagonal.abs().amin() > 0)

    @cached_property
    def dominance(self) -> float:
        """The least share that the diagonal has of a row."""
        return float((np.abs(self._sample[0]) / self._sizes).min())

    @property
    def has_weak_diagonal(self) -> bool:
        return self.dominance < _WEAK_DIAGONAL

    @cached_property
    def pivots_on_diagonal(self) -> bool:
        if not self.nonzero_diagonal:
            return False
        if self.dominance > _FIT_FOR_A_PIVOT:
            return True
        if not (self.positive_diagonal and self.symmetric):
            return False
        # Mixed units, such as a shell's rotations, make a diagonal look weak. The 2×2 minors do not depend on units.
        rows, sizes = (
            np.arange(0, self.A.unknowns, self.A.unknowns // 1024 | 1),
            np.abs(host(self.A.sparse.diagonal[0])),
        )
        sample = self.A.sparse.matrix[rows].tocoo()
        roots = np.sqrt(sizes[rows[sample.row]]) * np.sqrt(sizes[sample.col])
        return bool((np.abs(sample.data) <= 1.001 * roots).all())

    @cached_property
    def saddle_point(self) -> Array | None:
        """Which unknowns are multipliers, such as pressures, if there are many."""
        if self.positive_diagonal or not self.real or self.constraints is not None:
            return None
        return find_multipliers(self.A.sparse)

    @property
    def is_staggered(self) -> bool:
        """Whether A is a saddle point with rows as short as those of a staggered grid."""
        return self.saddle_point is not None and self.A.entries <= _STAGGERED_ROW * self.A.unknowns

    @cached_property
    def viscosity_contrast(self) -> float:
        """For a saddle point: the range of the diagonal among the unknowns that are not multipliers."""
        assert self.saddle_point is not None
        low, high = np.quantile(host(self.A.diagonal).ravel()[~self.saddle_point][::7], [0.02, 0.98])
        return float(high / low)

    @cached_property
    def yee_grid(self) -> YeeGrid | None:
        counts = np.count_nonzero(self._sample[1], 0)
        is_like = counts.max(initial=0) == ROW_LENGTH - 1 and np.mean(counts == ROW_LENGTH - 1) > 0.2
        # A plate has 13 entries too, but eight of them are positive.
        is_like = is_like and np.median((self._sample[1].real * self._sample[0].real > 0).sum(0)) < 8
        on_plain_grid = self.stencil is not None and min(self.stencil.grid) > MOST_FIELDS
        if not is_like or on_plain_grid or not self.nonzero_diagonal or not self.A.sparse.is_symmetric:
            return None
        return find_yee_grid(self.A.sparse.matrix)

    @cached_property
    def elliptic(self) -> bool:
        """Whether relaxation can be expected to smooth: diffusion, or convection with enough upwinding."""
        if self.oscillatory or not self.positive_diagonal:
            return False
        return self.symmetric or bool((self._sizes <= 3.5 * self._sample[0].real).all())

    @cached_property
    def positive_share(self) -> float:
        """The mean share of positive entries beside the diagonal; an M-matrix has none."""
        others = self._sample[1]
        return float((np.maximum(others.real, 0).sum(0) / (np.abs(others).sum(0) + 1e-300)).mean())

    @cached_property
    def constant(self) -> Array | None:
        """Where the constant function is one, if the basis makes it zero on most unknowns."""
        ones_cancel = np.median(np.abs(self.relative_sums)) < _TRIFLING_SHARE / 4
        if self.stencil is not None or ones_cancel or self.is_m_matrix or not (self.real and self.elliptic):
            return None
        return find_constant(self.A.sparse)

    @cached_property
    def fourth_order(self) -> bool:
        """Whether the rows look like the square of a Laplacian: positive entries balance over half the diagonal."""
        diagonal, others = self._sample
        positive = np.maximum(others.real, 0).sum(0) > 0.55 * diagonal.real
        # Edge elements have such rows too, but their sums have either sign.
        is_like = positive & ((others != 0).sum(0) > 8) & (self.relative_sums.real > -_TRIFLING_SHARE)
        return bool(is_like.mean() > 0.8) and self.constant is None

    @cached_property
    def contrast(self) -> float:
        sizes = np.abs(self._sample[0])
        return float(sizes.max() / max(sizes.min(), 1e-300))

    @cached_property
    def largest_jump(self) -> float:
        """The largest ratio of the diagonal between neighbours, on a sample of grid lines."""
        jump, grid, count = 1.0, self.A.grid, 32 if len(self.A.grid) < 3 else 12
        for axis in range(len(grid)):
            lines = tuple(slice(None, None, 1 if a == axis else max(n // count, 1)) for a, n in enumerate(grid))
            logs = self.A.diagonal[0][lines].abs().log()
            if logs.shape[axis] > 1:
                jump = max(jump, float(logs.diff(dim=axis).abs().max().exp()))
        return jump

    @property
    def has_jumps(self) -> bool:
        return self.largest_jump > _LARGE_JUMP

    @property
    def is_m_matrix(self) -> bool:
        """Whether the entries beside the diagonal are negative, but for a trifle."""
        return self.positive_share <= _TRIFLING_SHARE

    @cached_property
    def is_seven_point(self) -> bool:
        """Whether the rows look like those of a 3D grid, masked or not: six neighbours, none beside another."""
        if self.stencil is not None:
            return self.stencil.is_star and self.stencil.dim == 3
        A = self.A.sparse.matrix
        if np.count_nonzero(self._sample[1], 0).max() != 6:
            return False
        rows = A[:: self.A.unknowns // 16 | 1]
        return all(
            A[neighbours][:, neighbours].nnz <= 3 * len(neighbours)
            for neighbours in np.split(rows.indices, rows.indptr[1:-1])[1:5]
        )

    @cached_property
    def patchy(self) -> bool:
        """Whether a five- or seven-point stencil is far from separable, which would make a coupling a product."""
        if self.stencil is None or self.stencil.is_constant:
            return False
        places = np.ix_(*((n * np.linspace(0.07, 0.9, 8)).astype(int) for n in self.A.grid))
        logs = np.log(np.abs(host(self.stencil.coefficients[0, -1].expand(self.A.grid)[places])) + 1e-300)
        logs = logs.reshape(8, -1)
        return bool((np.abs(logs - logs[::-1] - logs[:, ::-1] + logs[::-1, ::-1]) > 0.05).mean() > 0.4)

    @cached_property
    def shape_spread(self) -> float:
        """How much the stencil changes from point to point, apart from its scale."""
        shapes = np.vstack(self._sample) / self._sizes
        return float(np.median(np.abs(shapes - shapes.mean(1, keepdims=True)).sum(0)))

    @cached_property
    def kinds(self) -> Array:
        return self.A.profile()[1] if self._kinds is None else self._kinds

    @cached_property
    def constant_null_space(self) -> ConstantNullSpace | None:
        A = self.stencil
        if A is not None and A.is_constant:
            has_sides = any(radius and not wraps for radius, wraps in zip(A.radii, A.periodic, strict=True))
            if has_sides or abs(self.relative_sums[0]) > 1e-14:
                return None
        return find_constant_null_space(self.A, self.kinds)

    @cached_property
    def points(self) -> Points | None:
        """The grouping of the unknowns, if there are several per point."""
        on_plain_grid = self.stencil is not None and min(self.stencil.grid) > MOST_FIELDS
        return (
            None
            if on_plain_grid or self.positive_share < 0.05 or self.constant is not None
            else find_points(self.A.sparse)
        )

    @cached_property
    def _longest_plain_row(self) -> int:
        return max(100, 20 * self.A.entries // self.A.unknowns)

    @cached_property
    def constraints(self) -> Array | None:
        """The rows of Lagrange multipliers, if there are a few: they are dense, or have no diagonal."""
        if self.stencil is not None:
            return None
        dense = np.diff(self.A.sparse.matrix.indptr) > self._longest_plain_row
        rows = np.flatnonzero(dense | (self.kinds & HOLLOW > 0))
        return rows if 0 < len(rows) <= min(_MOST_CONSTRAINTS, self.A.unknowns // 8) else None

    @cached_property
    def one_way(self) -> bool:
        """Whether many couplings have none coming back, as in pure upwinding or in equations out of order."""
        if self.A.hermitian:
            return False
        if (A := self.stencil) is not None:
            used = dict(zip((offset for offset in A.offsets if any(offset)), self._sample[1] != 0, strict=True))
            returned = sum(np.sum(rows & used.get(opposite(offset), False)) for offset, rows in used.items())
            return bool(returned < 0.8 * np.count_nonzero(self._sample[1]))
        matrix, some = self.A.sparse.matrix, np.arange(0, self.A.entries, self.A.entries // 4096 | 1)
        if self.constraints is not None:
            some = some[~np.isin(np.searchsorted(matrix.indptr, some, "right") - 1, self.constraints)]
        there, back = matrix.data[some] != 0, self.A.sparse.mirrored_sizes[some] != 0
        return bool(np.sum(there & ~back) > 0.1 * np.sum(there))

    @cached_property
    def search(self) -> Search:
        return breadth_first(self.A.sparse.parts, self._longest_plain_row)

    @cached_property
    def front(self) -> int:
        """About how many unknowns it takes to cut the domain in two, which sets the cost of a direct solve."""
        if (A := self.stencil) is None:
            matrix = self.A.sparse.matrix
            # A band as narrow as a square's or a cube's is about its front, and spares the search.
            rows = matrix[:: self.A.unknowns // 256 | 1].tocoo()
            band = int(np.abs(rows.col - rows.row * (self.A.unknowns // 256 | 1)).max())
            if self.A.unknowns**0.5 / 2 < band < 2 * self.A.unknowns**0.5 and self.A.unknowns > SMALL:
                return band
            if 0.5 < band / self.A.unknowns ** (2 / 3) < 1.5 and self.A.unknowns > SMALL and self.is_seven_point:
                return band
            if not self.one_way:
                return int(self.search.fronts.max())
            # Rows and columns as one graph, in which the order of the equations does not matter.
            both = scipy.sparse.block_array([[None, matrix], [matrix.T, None]], format="csr")
            return int(breadth_first(parts(both), self._longest_plain_row).fronts.max()) // 2 + 1
        axis = int(np.argmax(A.grid))
        return A.unknowns // A.grid[axis] * min(max(A.radii[axis], 1), 2)

    @cached_property
    def planar(self) -> bool:
        """Whether the fronts are as short as those of a 2D mesh, a shell or a thin layer."""
        if self.stencil is not None and self.stencil.dim == 3 and min(self.A.grid) > 2 * MOST_FIELDS:
            return False
        width = self.front / self.A.unknowns**0.5
        if self.stencil is None and _SURELY_PLANAR < width <= _PLANAR:
            return _dimension(self.search.fronts) < 2.5
        return width <= _PLANAR

    @property
    def least_separator(self) -> float:
        """A cautious guess at the unknowns that cut the domain in two. A graded mesh has fronts that are far wider."""
        is_regular = (self.stencil is not None and not self.isolated_points) or self.is_staggered or self.yee_grid
        return 0.7 * self.front if is_regular else max(0.25 * self.front, min(self.front, self.A.unknowns**0.5))
