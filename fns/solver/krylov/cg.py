"""Flexible conjugate gradients (Notay, 2000), which tolerates a preconditioner that is not quite linear."""

import functools
from collections.abc import Callable

import torch
from torch import Tensor

from fns.kernels.vectors import advance, dot, norms, scaled, two_dots, update
from fns.operators.operator import AnyOperator
from fns.preconditioners.inverse import Approximation, OwnLayout
from fns.runtime.compiling import host
from fns.solver.krylov.monitor import Monitor


def cg_cycle(
    A: AnyOperator,
    M: Approximation,
    work: torch.dtype,
    b: Tensor,
    weights: Tensor | None,
    unit: float,
    monitor: Monitor,
) -> Tensor:
    """Return an approximation of A⁻¹ b. The monitor sees ‖weights ⊙ r‖/unit, and M works in `work`."""
    # M sees vectors near length one, far from underflow.
    length, size = norms(b, weights)
    if not length > 0:
        return torch.zeros_like(b)
    if (own_cg := getattr(M, "own_cg", None)) and own_cg.pays_for_one:
        flat = None if weights is None else host(weights).ravel()
        e = own_cg(host(b).ravel(), length, flat, lambda _, sizes: monitor.record(float(sizes[0]) / unit))
        return torch.from_numpy(e).view_as(b)
    layout: OwnLayout | None = getattr(M, "own_layout", None)
    if layout is None:
        r = scaled(b, 1 / length, work)
        return _steps(functools.partial(_product, A), M, r, weights, length, size / length, unit, monitor)
    if weights is not None:
        weights, unit = layout.enter(weights, length / size, work), length / size * unit
    x = _steps(
        layout.product_inside,
        layout.solve_inside,
        layout.enter(b, 1 / length, work),
        weights,
        length,
        1.0,
        unit,
        monitor,
    )
    return layout.leave(x).view_as(b)


def _product(A: AnyOperator, x: Tensor, r: Tensor) -> tuple[Tensor, complex, complex]:
    image = A.apply(x)
    return image, *two_dots(x, image, r)


def _steps(
    product: Callable[[Tensor, Tensor], tuple[Tensor, complex, complex]],
    M: Approximation,
    r: Tensor,
    weights: Tensor | None,
    length: float,
    first: float,
    unit: float,
    monitor: Monitor,
) -> Tensor:
    """Run CG for the right-hand side `length` · r, where ‖weights ⊙ r‖ is `first`. It overwrites r."""
    x = scaled(r, 0.0, torch.promote_types(r.dtype, torch.float64))
    direction = image = None
    curvature = 0.0
    while True:
        z = M(r)
        if direction is None or image is None:
            direction = z
        else:
            update(direction, z, keep=-dot(z, image).conjugate() / curvature)
        image = z = None  # type: ignore[assignment]  # frees two vectors before the product
        image, energy, slope = product(direction, r)
        if not abs(curvature := energy.real) > 0:
            break
        size = advance(x, r, direction, image, slope / curvature, length, weights)
        if not monitor.record(size * length / unit) or size < 2 * torch.finfo(r.dtype).eps * first:
            break
    return x
