"""Starting a solve from the combination of earlier solutions that fits best (Fischer, 1998)."""

import weakref
from collections import defaultdict
from collections.abc import Hashable

import numpy as np
import torch
from torch import Tensor

from fns.concurrency import ProcessLock
from fns.kernels.compiling import empty_beside
from fns.kernels.vectors import dot, multiply, norm, project, subtract_combination, update
from fns.solver.planning.system import System

# Directions whose share of the normal equations is below this hold only rounding.
_NEGLIGIBLE = 1e-13
_LEAST_COSINE = 0.3


def _image(system: System, x: Tensor) -> Tensor:
    A, x = system.A, x.view(1, *system.A.grid)
    if x.is_complex() and not A.dtype.is_complex:
        return torch.complex(A.apply(x.real.contiguous()), A.apply(x.imag.contiguous()))
    return A.apply(x)


def _by_energy(system: System) -> bool:
    """Whether the best start is that with the least energy in its error, which is what CG goes on to reduce."""
    return system.plan.system.definite and system.rows.scale is None and system.rows.fixed is None


def _weighted(system: System, r: Tensor) -> Tensor:
    return (r if system.weights is None or _by_energy(system) else multiply(r, system.weights)).flatten()


def _misfit(system: System, x: Tensor, b: Tensor) -> float:
    image, b = _weighted(system, _image(system, x)), _weighted(system, b) * system.scale
    if _by_energy(system):
        return system.rows.factor * dot(x.flatten(), image - 2 * b).real
    return norm(b - image)


class _Span:
    """The latest solution and the steps between those before it, which are far less parallel than the solutions.

    A new solution changes two rows, so that the products of the others need not be taken again.
    """

    def __init__(self, length: int, x: Tensor) -> None:
        self._rows, self._images = (empty_beside(x, length, len(x)) for _ in range(2))
        self._products = np.zeros((length, length), complex if x.is_complex() else float)
        self._count, self._stale, self._last_b = 0, set[int](), torch.empty_like(x)
        self._system: weakref.ref[System] | None = None

    def fits(self, x: Tensor) -> bool:
        return self._rows.dtype == x.dtype and self._rows.device == x.device

    def _has_images(self, system: System) -> bool:
        return self._system is not None and self._system() is system

    def add(self, system: System, b: Tensor, x: Tensor) -> None:
        latest, new = (self._count - 1) % len(self._rows), self._count % len(self._rows)
        if self._has_images(system):
            update(self._images[latest], image := _weighted(system, _image(system, x)), -1)
            self._images[new] = image
        else:
            self._system = None
        if self._count:
            update(self._rows[latest], x, -1)
        self._rows[new], self._last_b[:], self._count = x, b, self._count + 1
        self._stale |= {latest, new}

    def start(self, system: System, b: Tensor) -> Tensor | None:
        used = min(self._count, len(self._rows))
        rows, images, products = self._rows[:used], self._images[:used], self._products[:used, :used]
        if not self._has_images(system):
            # Making them anew does not pay for a b that has nothing to do with the last one.
            if not abs(dot(b.flatten(), self._last_b)) > _LEAST_COSINE * norm(b) * norm(self._last_b):
                return None
            for row, image in zip(rows, images, strict=True):
                image.copy_(_weighted(system, _image(system, row)))
            self._system, self._stale = weakref.ref(system), set(range(used))
        tests = rows if _by_energy(system) else images
        for k in self._stale & set(range(used)):
            products[:, k] = project(tests, images[k])
            products[k] = products[:, k].conj()
        self._stale, sizes, right = set(), np.sqrt(np.abs(products.diagonal())), project(tests, _weighted(system, b))
        if not (np.isfinite(products).all() and np.isfinite(right).all()):
            return None
        scale = np.divide(1, sizes, out=np.zeros(used), where=sizes > 0)
        inverse = np.linalg.pinv(products * np.outer(scale, scale), _NEGLIGIBLE, hermitian=True)
        subtract_combination(x := torch.zeros_like(rows[0]), rows, -system.scale * scale * (inverse @ (scale * right)))
        return x


class History:
    """Up to `length` solutions for each kind of solve and each column of b."""

    def __init__(self, length: int) -> None:
        self.length, self._lock = length, ProcessLock()
        self._spans: defaultdict[Hashable, dict[int, _Span]] = defaultdict(dict)

    def starts(self, kind: Hashable, system: System, b: Tensor, x0: Tensor | None) -> Tensor | None:
        """For each column, the better of x0 and the combination."""
        with self._lock():
            spans = {k: span for k, span in self._spans[kind].items() if k < len(b) and span.fits(b)}
            found = {k: x for k, span in spans.items() if (x := span.start(system, b[k : k + 1])) is not None}
        if not found:
            return x0
        starts = torch.zeros_like(b) if x0 is None else x0.clone()
        for k, x in found.items():
            if x0 is None or _misfit(system, x, b[k : k + 1]) < _misfit(system, starts[k], b[k : k + 1]):
                starts[k] = x.view_as(b[k])
        return starts

    def add(self, kind: Hashable, system: System, b: Tensor, x: Tensor) -> None:
        with self._lock():
            # Taken out meanwhile, so that Ctrl-C cannot leave one half changed.
            spans = self._spans.pop(kind, {})
            for k, own in enumerate(x.flatten(1)):
                if k not in spans or not spans[k].fits(own):
                    spans[k] = _Span(self.length, own)
                spans[k].add(system, b[k].flatten(), own)
            self._spans[kind] = spans
