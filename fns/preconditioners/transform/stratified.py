"""A separable reference for a wave operator that is not separable: a stratified, damped medium.

It has the stencil and the PML of the nearest separable operator. In each stratum, κ² is the mean of A's, and is damped
by its spread, so that no mode resonates in the reference that does not in A.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fns.operators.operator import Operator
from fns.preconditioners.transform.fit import SeparableFit
from fns.runtime.compiling import Array, host

_DAMPING_PER_SPREAD = 0.7


class Reference(NamedTuple):
    """A stratified reference medium.

    `factor` takes each of A's rows to the reference's, as where the density differs. `spread` is κ²'s, relative.
    """

    fit: SeparableFit
    factor: Array
    spread: float


def stratified(
    A: Operator, fit: SeparableFit, sign: float, least_damping: float = 0.0, without: tuple[slice, ...] | None = None
) -> Reference:
    """`sign` is that of the absorption. The medium in the box `without` does not count."""
    sums, own_sums = fit.row_sums(), host(A.row_sums[0])
    factor = (fit.diagonal() - sums) / (host(A.diagonal[0]) - own_sums)
    factor[~np.isfinite(factor)] = 1
    # The outermost rows also hold the terms of the boundary.
    uncut = tuple(slice(radius, -radius) for radius in A.radii)
    ratios = np.pad((own_sums * factor / sums)[uncut].real, [(radius, radius) for radius in A.radii], "edge")
    if without is not None:
        ratios[without] = np.nan
    some = np.moveaxis(ratios, fit.line_axis, 0)[:, ::3, ::3]
    strata = np.ma.masked_invalid(some.reshape(len(some), -1))
    mean, spread = strata.mean(1).filled(1), strata.std(1).filled(0)
    bands, radius = fit.bands.astype(complex), A.radii[fit.line_axis]
    change = mean - 1 + 1j * sign * (_DAMPING_PER_SPREAD * spread + least_damping * np.abs(mean))
    bands[0, :, radius] += change * np.pad(bands[0].sum(1)[radius:-radius], radius, "edge")
    return Reference(replace(fit, bands=bands), factor, float(spread.sum() / np.abs(mean).sum()))
