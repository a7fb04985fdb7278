"""The matrix-free operator that every other layer works with."""

import functools
import itertools
import math
import threading
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from fns.kernels.profile import COUPLED_BACK, stencil_profile
from fns.kernels.rows import off_diagonal_size
from fns.kernels.stencil import overlaps, stencil_sweep
from fns.kernels.stencil_rows import from_stencil
from fns.kernels.vectors import scaled
from fns.operators.batches import joined_or_none
from fns.operators.graph import Edges
from fns.operators.sparse import ASSEMBLY_ROUNDING, SparseOperator
from fns.runtime.compiling import TINY, Array, Offsets, host, portable, runs_compiled, trailing
from fns.runtime.concurrency import cached_property


class _Tally(threading.local):
    unknowns = 0


# Grid points that operators have been applied at in this thread, from which evaluation counts products with A.
APPLIED = _Tally()


MAX_RADIUS = 8
# An axis this short may count the unknowns of one point.
MOST_FIELDS = 6


def opposite(offset: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(-step for step in offset)


def unit_offset(dim: int, axis: int, step: int) -> tuple[int, ...]:
    return tuple(step if other == axis else 0 for other in range(dim))


def inside_grid(offsets: Offsets, grid: tuple[int, ...], periodic: tuple[bool, ...]) -> Tensor:
    """Return (offsets, *grid): whether the neighbour at that offset exists."""
    inside = np.zeros((len(offsets), *grid), bool)
    for plane, offset in zip(inside, offsets, strict=True):
        for rows, _ in overlaps(offset, grid, periodic):
            plane[rows] = True
    return torch.from_numpy(inside)


def _agree(a: Tensor, b: Tensor, *scales: Tensor) -> bool:
    """Return whether a and b differ only by rounding, relative to a or to the smallest of `scales`."""
    if torch.equal(a, b):
        return True
    size = functools.reduce(torch.minimum, (scale.abs() for scale in scales)).maximum(a.abs())
    return bool(((a - b).abs() <= max(ASSEMBLY_ROUNDING, 8 * torch.finfo(a.dtype).eps) * size).all())


@dataclass(frozen=True, eq=False)
class Operator:
    """A batch of stencils on one grid: (A x)[i] = Σₛ coefficients[s, i] · x[i + offsets[s]].

    `coefficients` is (batch, offsets, *grid), or (batch, offsets, 1, …) for constant stencils. Offsets are sorted and
    include the centre. x is zero outside the grid, and so are per-point coefficients that point there.

    For training, an equation may add the `field` that the operator was made from, and the `solution` for the
    right-hand side beside it. Both have a batch axis first.
    """

    offsets: Offsets
    coefficients: Tensor
    grid: tuple[int, ...]
    periodic: tuple[bool, ...]
    field: Tensor | None = None
    solution: Tensor | None = None
    # Whether `profile` has found A = Aᵀ, without conjugation.
    known_symmetric = False

    @staticmethod
    def from_entries(
        entries: Mapping[tuple[int, ...], Any], grid: Sequence[int], periodic: Sequence[bool] | None = None
    ) -> "Operator":
        """Return one double-precision operator from {offset: number or array that broadcasts to the grid}."""
        grid, dim = tuple(grid), len(grid)
        wraps = tuple(periodic or (False,) * dim)
        entries = {(0,) * dim: 0.0, **entries}
        offsets = tuple(sorted(entries))
        values = [portable(v) if isinstance(v := entries[o], Tensor) else torch.tensor(np.array(v)) for o in offsets]
        dtype = torch.complex128 if any(value.is_complex() for value in values) else torch.float64
        device = next((value.device for value in values if not value.is_cpu), torch.device("cpu"))
        if all(value.numel() == 1 for value in values):
            constants = torch.stack([value.to(device, dtype).reshape(()) for value in values])
            return Operator(offsets, constants.view(1, -1, *(1,) * dim), grid, wraps)
        planes = torch.stack([value.to(device, dtype).expand(grid) for value in values])
        return Operator(offsets, planes.where(inside_grid(offsets, grid, wraps).to(device), 0)[None], grid, wraps)

    @property
    def stacking_key(self) -> tuple[object, ...]:
        """Operators can be stacked if these are equal."""
        extras = (None if extra is None else extra.shape for extra in (self.field, self.solution))
        return self.offsets, self.grid, self.periodic, self.dtype, self.is_constant, *extras

    @staticmethod
    def stack(operators: Sequence["Operator"]) -> "Operator":
        return replace(
            operators[0],
            coefficients=torch.cat([A.coefficients for A in operators]),
            field=joined_or_none([A.field for A in operators]),
            solution=joined_or_none([A.solution for A in operators]),
        )

    def _mapped(self, change: Callable[[Tensor], Tensor], facts: Sequence[str]) -> "Operator":
        """Apply `change` to every tensor, and keep those of the `facts` that are known."""
        field, solution = (None if extra is None else change(extra) for extra in (self.field, self.solution))
        other = replace(self, coefficients=change(self.coefficients), field=field, solution=solution)
        vars(other).update({fact: vars(self)[fact] for fact in facts if fact in vars(self)})
        return other

    def with_field(self, field: Any) -> "Operator":
        """Return one operator with a copy of this array or tensor as its `field`."""
        values = portable(field.detach()) if isinstance(field, Tensor) else torch.from_numpy(np.array(field))
        dtype = torch.complex128 if values.is_complex() else torch.float64
        return replace(self, field=values.to(self.device, dtype, copy=True)[None])

    def without_solution(self) -> "Operator":
        bare = self._mapped(lambda tensor: tensor, ["hermitian", "uniform"]) if self.solution is not None else self
        vars(bare)["solution"] = None
        return bare

    def part(self, members: list[int]) -> "Operator":
        """Return the operators at these places of the batch."""
        facts = ["hermitian"] if vars(self).get("hermitian") else []
        return self._mapped(lambda tensor: tensor[members], facts)

    @property
    def batch(self) -> int:
        return len(self.coefficients)

    @cached_property
    def edges(self) -> Edges:
        """The entries of the block-diagonal matrix of the whole batch."""
        places, rows, columns = (torch.from_numpy(part).to(self.device) for part in self._pattern())
        starts = self.unknowns * torch.arange(self.batch, device=self.device)[:, None]
        values = self.coefficients.expand(-1, -1, *self.grid).flatten(1).index_select(1, places)
        return Edges((starts + rows).flatten(), (starts + columns).flatten(), values.flatten())

    def _pattern(self) -> tuple[Array, Array, Array]:
        """Return each entry's flat index in the coefficients (offsets, *grid), its row and its column."""
        index = np.arange(self.unknowns, dtype=np.int64).reshape(self.grid)
        pieces = [
            (s * self.unknowns + index[rows].ravel(), index[rows].ravel(), index[columns].ravel())
            for s, offset in enumerate(self.offsets)
            for rows, columns in overlaps(offset, self.grid, self.periodic)
        ]
        places, rows, columns = (np.concatenate(part) for part in zip(*pieces, strict=True))
        return places, rows, columns

    @property
    def dim(self) -> int:
        return len(self.grid)

    @property
    def unknowns(self) -> int:
        return math.prod(self.grid)

    points = unknowns  # users' networks may know it by this name

    @property
    def dtype(self) -> torch.dtype:
        return self.coefficients.dtype

    @property
    def device(self) -> torch.device:
        return self.coefficients.device

    @property
    def entries(self) -> int:
        return self.unknowns * len(self.offsets)

    @cached_property
    def is_constant(self) -> bool:
        return math.prod(self.coefficients.shape[2:]) == 1

    @cached_property
    def radii(self) -> tuple[int, ...]:
        return tuple(max(abs(offset[axis]) for offset in self.offsets) for axis in range(self.dim))

    @cached_property
    def is_star(self) -> bool:
        """Whether it has five points in 2D or seven in 3D."""
        star = {unit_offset(self.dim, axis, step) for axis in range(self.dim) for step in (-1, 0, 1)}
        return self.dim > 1 and set(self.offsets) == star

    @property
    def centre(self) -> int:
        return self.offsets.index((0,) * self.dim)

    @property
    def diagonal(self) -> Tensor:
        return self.coefficients[:, self.centre]

    @cached_property
    def coupling(self) -> Tensor:
        """Σ |off-diagonal entries| of each row."""
        return off_diagonal_size(self.coefficients, self.centre)

    @cached_property
    def row_sums(self) -> Tensor:
        return self.apply(self.coefficients.new_ones(len(self.coefficients), *self.grid))

    def interior(self, samples: int | None = None) -> tuple[slice, ...]:
        """Return the points whose stencil stays inside the grid, thinned to about `samples`.

        Shorter axes stay whole.
        """
        # An odd stride avoids locking on to patterns of period two.
        stride = 1 if samples is None else int((self.unknowns / samples) ** (1 / self.dim)) | 1
        return tuple(
            slice(None) if n <= 2 * radius else slice(margin, n - margin, stride if n > 8 * stride else 1)
            for n, radius, wraps in zip(self.grid, self.radii, self.periodic, strict=True)
            for margin in [0 if wraps else radius]
        )

    @cached_property
    def hermitian(self) -> bool:
        planes = dict(zip(self.offsets, self.coefficients.unbind(1), strict=True))
        for thinned in (trailing(*(slice(None, None, n // 16 | 1) for n in self.grid)), ...):
            for offset, plane in planes.items():
                if offset > opposite(offset) and opposite(offset) in planes:
                    continue
                mirror = planes[opposite(offset)].conj() if opposite(offset) in planes else torch.zeros_like(plane)
                for rows, columns in [(..., ...)] if self.is_constant else overlaps(offset, self.grid, self.periodic):
                    fields = plane[rows], mirror[columns], self.diagonal[rows], self.diagonal[columns]
                    if (any(offset) or plane.is_complex()) and not _agree(*(field[thinned] for field in fields)):
                        return False
        return True

    @cached_property
    def circulates(self) -> bool:
        """Whether the couplings round some cell are plainly larger one way than back, as in a vortex.

        Then no scaling of the rows makes the operator symmetric (Kolmogorov's criterion).
        """
        if not self.is_star or self.is_constant or min(self.grid) < 3 or vars(self).get("hermitian"):
            return False
        cells = np.random.default_rng(0).integers(np.subtract(self.grid, 1), size=(64, self.dim))
        planes, products = self.coefficients[0], []
        for first, second in itertools.permutations((self.dim - 2, self.dim - 1)):
            place, product = cells, np.ones(len(cells))
            for axis, step in ((first, 1), (second, 1), (first, -1), (second, -1)):
                offset = unit_offset(self.dim, axis, step)
                product = product * np.abs(host(planes[self.offsets.index(offset)][tuple(place.T)]))
                place = place + offset
            products.append(product)
        return bool((np.abs(products[0] - products[1]) > 1e-4 * sum(products)).any())

    @cached_property
    def uniform(self) -> bool:
        """Whether the stencil is the same at all interior points; the sides may differ."""
        for thinned in () if self.is_constant else (trailing(*(slice(None, None, n // 8 | 1) for n in self.grid)), ...):
            values = self.coefficients[trailing(*self.interior())][thinned]
            first = values[trailing(*(slice(1),) * self.dim)]
            axes = tuple(range(2, values.ndim))
            # The extremes of real values stand for all, and are quicker to find.
            for some in [values] if values.is_complex() else [values.amin(axes, True), values.amax(axes, True)]:
                for plane, value in zip(some.unbind(1), first.unbind(1), strict=True):
                    if not _agree(plane, value.expand_as(plane), first.abs().amax()):
                        return False
        return True

    def profile(self) -> tuple[Array, Array]:
        """Return each row's largest entry and its kind (`kernels.profile`), in the grid's shape."""
        planes = host(self.per_point().coefficients[0])
        # A wrapped neighbour comes later, so on periodic axes the first layer is not linked.
        is_backward = [
            offset < opposite(offset) and not np.dot(np.abs(offset), self.periodic) for offset in self.offsets
        ]
        mirrored = not any(self.periodic) and self.offsets == tuple(map(opposite, reversed(self.offsets)))
        strides = [math.prod(self.grid[axis + 1 :]) for axis in range(self.dim)]
        steps = -np.dot(self.offsets[: self.centre + 1], strides)
        steps = steps if mirrored and (steps >= 0).all() else steps[:0]
        *flat, seen = stencil_profile(planes.reshape(len(planes), -1), self.centre, np.array(is_backward, float), steps)
        vars(self).update(
            {fact: True for fact, holds in zip(("known_symmetric", "hermitian"), seen, strict=True) if holds}
        )
        sizes, kinds = (values.reshape(self.grid) for values in flat)
        for axis in np.flatnonzero(self.periodic).tolist():
            if (offset := unit_offset(self.dim, axis, -1)) in self.offsets:
                later = (*(slice(None),) * axis, slice(1, None))
                kinds[later] |= (planes[self.offsets.index(offset)][later] != 0) * np.uint8(COUPLED_BACK)
        return sizes, kinds

    def sample_rows(self) -> tuple[Array, Array]:
        """Return the diagonal (samples,) and the other entries (entries, samples) of some interior rows."""
        planes = self.coefficients if self.is_constant else self.coefficients[trailing(*self.interior(2048))]
        rows = host(planes[0]).reshape(len(self.offsets), -1)
        return rows[self.centre], np.delete(rows, self.centre, 0)

    def _sweep(self, x: Tensor, f: Tensor | None = None, weight: Tensor | None = None) -> Tensor:
        APPLIED.unknowns += x.numel()
        if not runs_compiled(x, f) and runs_compiled(self.coefficients, weight) and x.is_cpu:
            return _FixedSweep.apply(self, x, f, weight)
        # A CSR matrix is several times faster on very short grid lines, and if tiny, needs no compiling.
        as_matrix = self.grid[-1] <= MOST_FIELDS < self.unknowns // 1000 or (
            self.unknowns <= TINY and "sparse" in vars(self)
        )
        if as_matrix and weight is None and self._is_one_on_host(x, f):
            return self.sparse.residual(x.flatten(1), None if f is None else f.flatten(1)).view(x.shape)
        return stencil_sweep(self.coefficients, self.offsets, self.periodic, x, f, weight)

    def _is_one_on_host(self, x: Tensor, f: Tensor | None) -> bool:
        return len(self.coefficients) == 1 and runs_compiled(self.coefficients, x, f)

    def apply(self, x: Tensor) -> Tensor:
        return self._sweep(x)

    def residual(self, x: Tensor, f: Tensor) -> Tensor:
        return self._sweep(x, f)

    def relax(self, x: Tensor, f: Tensor, weight: Tensor) -> Tensor:
        """Return x + weight · (f − A x)."""
        return self._sweep(x, f, weight)

    def scaled(self, factor: float | Tensor) -> "Operator":
        """Times a number, or with each row times its entry of a tensor (1, *grid)."""
        if isinstance(factor, Tensor):
            return replace(self, coefficients=self.per_point().coefficients * factor.unsqueeze(1))
        return replace(self, coefficients=self.coefficients * factor)

    def for_many_products(self) -> "Operator":
        return self

    def magnitudes(self) -> "Operator":
        return replace(self, coefficients=self.coefficients.abs())

    def isolating(self, fixed: Tensor, diagonal: float) -> "Operator":
        """Return the same operator with the points `fixed` (1, *grid) coupled to nothing, and with this diagonal."""
        planes, fixed = self.coefficients.clone(), fixed[0]
        for plane, offset in zip(planes[0], self.offsets, strict=True):
            for rows, columns in overlaps(offset, self.grid, self.periodic):
                plane[rows].masked_fill_(fixed[rows] | fixed[columns], 0 if any(offset) else diagonal)
        return replace(self, coefficients=planes)

    def in_precision(self, real_type: torch.dtype) -> "Operator":
        dtype = real_type.to_complex() if self.dtype.is_complex else real_type
        if dtype == self.dtype:
            return self

        def rounded(tensor: Tensor) -> Tensor:
            return scaled(tensor, 1.0, real_type.to_complex() if tensor.is_complex() else real_type)

        return self._mapped(rounded, ["hermitian", "uniform"])

    def to(self, device: torch.device) -> "Operator":
        return self._mapped(lambda tensor: tensor.to(device), ["hermitian", "uniform"])

    def per_point(self) -> "Operator":
        """Return the same operator with a coefficient stored for every point."""
        if not self.is_constant:
            return self
        planes = self.coefficients.new_zeros(*self.coefficients.shape[:2], *self.grid)
        for s, offset in enumerate(self.offsets):
            for rows, _ in overlaps(offset, self.grid, self.periodic):
                planes[:, s][rows] = self.coefficients[:, s]
        return replace(self, coefficients=planes)

    @cached_property
    def adjoint(self) -> "Operator":
        offsets = tuple(opposite(offset) for offset in reversed(self.offsets))
        if self.is_constant:
            return replace(self, offsets=offsets, coefficients=self.coefficients.flip(1).conj().resolve_conj())
        planes = torch.zeros_like(self.coefficients)
        for s, offset in enumerate(self.offsets):
            for rows, columns in overlaps(offset, self.grid, self.periodic):
                planes[:, -1 - s][columns] = self.coefficients[:, s][rows].conj()
        return replace(self, offsets=offsets, coefficients=planes)

    @cached_property
    def sparse(self) -> "SparseOperator":
        """The first operator of the batch as a matrix on the host."""
        if self.unknowns <= TINY:
            return SparseOperator(self.tocsr())
        planes = host(self.coefficients[0]).reshape(len(self.offsets), -1)
        matrix = SparseOperator(from_stencil(planes, self.offsets, self.grid, self.periodic))
        if not self.is_constant and all(n > radius for n, radius in zip(self.grid, self.radii, strict=True)):
            vars(matrix)["diagonal"] = torch.from_numpy(planes[self.centre])[None]
        if len(self.coefficients) == 1 and vars(self).get("hermitian"):
            vars(matrix)["asymmetry"] = 0.0
        return matrix

    def tocsr(self) -> scipy.sparse.csr_array:
        """Return the first operator of the batch."""
        places, *indices = self._pattern()
        values = np.broadcast_to(host(self.coefficients[0]), (len(self.offsets), *self.grid)).ravel()[places]
        rows, columns = (index.astype(np.int32 if self.unknowns < 2**31 else np.int64) for index in indices)
        matrix = scipy.sparse.csr_array((values, (rows, columns)), shape=(self.unknowns, self.unknowns))
        matrix.eliminate_zeros()
        return matrix


AnyOperator = Operator | SparseOperator


class _FixedSweep(torch.autograd.Function):
    """A sweep whose coefficients need no gradient, so that both passes can run the compiled kernel."""

    @staticmethod
    def forward(ctx: Any, A: Operator, x: Tensor, f: Tensor | None, weight: Tensor | None) -> Tensor:
        ctx.A, ctx.weight, ctx.has_f = A, weight, f is not None
        return stencil_sweep(A.coefficients, A.offsets, A.periodic, x, f, weight)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[None, Tensor, Tensor | None, None]:
        adjoint = ctx.A.adjoint
        if not ctx.has_f:
            return None, adjoint.apply(grad), None, None
        if ctx.weight is None:
            return None, adjoint.apply(grad).neg_(), grad, None
        weighted = grad * ctx.weight.conj()
        return None, adjoint.residual(weighted, grad), weighted, None
