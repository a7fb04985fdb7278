"""Keeping a solve away from the constant null space of A."""

from dataclasses import dataclass

import torch
from torch import Tensor

from fns.kernels.vectors import norm
from fns.preconditioners.inverse import Approximation
from fns.solver.krylov.target import EPS, Residuals, Target
from fns.structure.regions import ConstantNullSpace
from fns.structure.rows import PreparedRows


@dataclass(frozen=True)
class NullSpace:
    """The constant null space of `rows.inner`, for solves with A or, if `transposed`, with Aᴴ."""

    regions: ConstantNullSpace
    rows: PreparedRows
    transposed: bool

    @property
    def in_solutions(self) -> bool:
        """Whether a constant may be added to a solution of the inner system."""
        return self.rows.inner.hermitian or not self.transposed

    @property
    def limits_sources(self) -> bool:
        """Whether the inner right-hand side must sum to zero. Otherwise what it must be orthogonal to is not known."""
        return self.rows.inner.hermitian or self.transposed

    def holds_for_whole(self) -> bool:
        """Return whether A itself, with its fixed rows, maps the regions' constants to zero."""
        A = self.rows.A
        constants = torch.zeros(1, *A.grid, dtype=A.dtype, device=A.device)
        levels = 2 + torch.arange(len(self.regions.anchors), device=A.device).double().cos()
        constants[self.rows.box] = self.regions.spread(levels, constants[self.rows.box])
        return bool((A.apply(constants).abs() <= 1e-12 * A.magnitudes().apply(constants.abs())).all())

    def _scale(self, like: Tensor) -> Tensor:
        return torch.ones_like(like) if self.rows.scale is None or self.transposed else self.rows.scale

    def unmatched(self, target: Target, left_vectors: Tensor | None = None) -> Residuals:
        """Return the least residuals that any x can reach.

        `left_vectors` are the inner left null vectors, if not constant.
        """
        b = target.b[self.rows.box]
        scale = self._scale(b) if left_vectors is None else self._scale(b) * left_vectors.conj()
        totals, sizes = self.regions.sums(b * scale).abs(), scale.abs()
        equilibrated_sizes = sizes if target.weights is None else sizes / target.weights[self.rows.box]
        plain, equilibrated = (
            norm(totals / self.regions.sums(values.square()).sqrt()) for values in (sizes, equilibrated_sizes)
        )
        return Residuals(plain / target.sizes.plain, equilibrated / target.sizes.equilibrated)

    def projected(self, b: Tensor) -> Tensor:
        """Return b without the part that no x can match. Derivatives are those of the solution for this b."""
        scale, size, b = self._scale(b[self.rows.box]), norm(b), b.clone()
        for _ in range(2 if self.limits_sources else 0):
            b[self.rows.box] = self.regions.balanced(b[self.rows.box] * scale) / scale
        return b if norm(b) > 8 * EPS * size else b.zero_()

    def centred(self, x: Tensor) -> Tensor:
        """Return the solution with zero mean in each region."""
        if self.transposed:
            return x
        x = x.clone()
        x[self.rows.box] = self.regions.balanced(x[self.rows.box])
        return x

    def bounded(self, M: Approximation) -> Approximation:
        """Return the inner M, which neither sees nor returns the constants."""

        def apply(r: Tensor) -> Tensor:
            e = M(self.regions.balanced(r) if self.limits_sources else r)
            return self.regions.balanced(e) if self.in_solutions else e

        return apply

    def invertible(self, M: Approximation) -> Approximation:
        """As a preconditioner, M must not be singular. It gives the constants the gain of the smoothest other modes."""
        inner, regions = self.rows.inner, self.regions
        gain = max(inner.grid) ** (2 if len(inner.grid) > 1 else 1) / float(inner.diagonal.abs().median()) / 4

        def apply(r: Tensor) -> Tensor:
            rest = regions.balanced(r)
            return regions.balanced(M(rest)) + gain * (r - rest)

        return apply
