"""What lets any `nn.Module` be Φ or H: a calling convention, its own precision, and a test of linearity."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from fns.correctors.base import Corrector
from fns.preconditioners.inverse import Approximation
from fns.smoothers.base import Smoother, Sweep

# Single precision leaves less than this of a linear map's defect, and an activation far more.
_LINEAR_WITHIN = 1e-4
# TF32 and bfloat16 leave more, up to this.
_MOST_ROUNDING = 0.03
# Over a step this short, rounding still shows in full, and curvature hardly does.
_SHORT_STEP = 0.02


def cast_like(e: Tensor, r: Tensor) -> Tensor:
    """Cast the answer. For a real system, only its real part counts."""
    return e if e.dtype == r.dtype else (e.real if e.is_complex() and not r.is_complex() else e).to(r.dtype)


def in_precision(x: Tensor, real_type: torch.dtype) -> Tensor:
    return x.to(real_type.to_complex() if x.is_complex() else real_type)


def weights_precision(part: nn.Module) -> torch.dtype | None:
    tensors = (
        tensor for tensor in (*part.parameters(), *part.buffers()) if tensor.is_floating_point() or tensor.is_complex()
    )
    return next((tensor.dtype.to_real() for tensor in tensors), None)


def set_types(module: nn.Module, types: Callable[[str, torch.dtype], torch.dtype]) -> None:
    """Unlike `module.double()`, this also reaches complex weights."""
    for name, tensor in module.state_dict(keep_vars=True).items():
        if isinstance(tensor, Tensor) and (tensor.is_floating_point() or tensor.is_complex()):
            real_type = types(name, tensor.dtype)
            if real_type.is_floating_point or real_type.is_complex:
                tensor.data = in_precision(tensor.data, real_type.to_real())


@contextmanager
def evaluating(module: nn.Module) -> Iterator[None]:
    """Eval mode without gradients, so that a trial changes no statistics."""
    training = [layer for layer in module.modules() if layer.training]
    try:
        for layer in training:
            layer.training = False
        with torch.no_grad():
            yield
    finally:
        for layer in training:
            layer.training = True


def probe(A: Any, seed: int = 0) -> Tensor:
    noise = torch.randn(A.batch, *A.grid, dtype=A.dtype, device="cpu", generator=torch.Generator().manual_seed(seed))
    return noise.to(A.device)


def is_linear(apply: Approximation, A: Any) -> bool:
    u, v, factor = probe(A), probe(A, 1), -3 + 2j if A.dtype.is_complex else -3
    whole, parts = apply(u + factor * v), apply(u) + factor * apply(v)
    defect = float((whole - parts).norm() / parts.norm().clamp_min(torch.finfo(parts.dtype).tiny))
    if not _LINEAR_WITHIN < defect < _MOST_ROUNDING:
        return defect <= _LINEAR_WITHIN
    middle, ends = 2 * apply(u), apply(u + _SHORT_STEP * v) + apply(u - _SHORT_STEP * v)
    return defect <= 5 * float((ends - middle).norm() / middle.norm())


def _around(network: nn.Module, A: Any) -> Approximation:
    """The network sees (batch, channels, *grid) of unit size: one channel, or two for the parts of complex numbers."""
    sizes, axes = A.diagonal.abs().maximum(A.coupling), tuple(range(1, A.dim + 1))
    takes_complex = next((weight.is_complex() for weight in network.parameters()), False)

    def apply(r: Tensor) -> Tensor:
        size = r.abs().square().mean(axes, keepdim=True).clamp_min(torch.finfo(r.dtype).tiny).sqrt()
        unit = r / size
        if takes_complex or not r.is_complex():
            e = network((unit.to(r.dtype.to_complex()) if takes_complex else unit).unsqueeze(1)).squeeze(1)
        else:
            e = torch.complex(*network(torch.stack([unit.real, unit.imag], 1)).unbind(1))
        return cast_like(e, r) * size / sizes

    return apply


class PlainCorrector(Corrector):
    """A module that only has a `forward`, as H."""

    def __init__(self, network: nn.Module) -> None:
        super().__init__()
        self.network, vars(self)["name"] = network, type(network).__name__
        self.batched = getattr(network, "batched", False) if hasattr(network, "setup") else "all"

    def setup(self, A: Any, smoother: Smoother) -> Approximation:
        setup: Any = getattr(self.network, "setup", None)
        return setup(A, smoother) if setup else _around(self.network, A)


class PlainSmoother(Smoother):
    """A module that only has a `forward`, as Φ: u ← u + network(f − A u)."""

    def __init__(self, network: nn.Module) -> None:
        super().__init__()
        self.network, vars(self)["name"] = network, type(network).__name__

    def setup(self, A: Any) -> Sweep:
        setup: Any = getattr(self.network, "setup", None)
        if setup:
            return setup(A)
        step = _around(self.network, A)
        return lambda f, u: step(f) if u is None else u + step(A.residual(u, f))
