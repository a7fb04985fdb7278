"""Starting a solve from the combination of earlier solutions that fits best (Fischer, 1998)."""

import weakref
from collections import defaultdict
from collections.abc import Hashable

import numpy as np
import torch
from torch import Tensor

from fns.kernels.vectors import dot, multiply, norm, update
from fns.runtime.compiling import Array, empty_beside
from fns.runtime.concurrency import ProcessLock
from fns.solver.system import System

# Directions whose share of the normal equations is below this hold only rounding.
_NEGLIGIBLE = 1e-13
_LEAST_COSINE = 0.3  # between two right-hand sides that are related
_FALL = 0.3  # each earlier solution must gain less than this share of the one before


def _image(system: System, x: Tensor) -> Tensor:
    A, x = system.A, x.view(1, *system.A.grid)
    if x.is_complex() and not A.dtype.is_complex:
        return torch.complex(A.apply(x.real.contiguous()), A.apply(x.imag.contiguous()))
    return A.apply(x)


def _by_energy(system: System) -> bool:
    """Return whether the best start is that with the least energy in its error, which is what CG goes on to reduce."""
    return system.plan.system.definite and system.rows.scale is None and system.rows.fixed is None


def _weighted(system: System, r: Tensor) -> Tensor:
    return (r if system.weights is None or _by_energy(system) else multiply(r, system.weights)).flatten()


def _misfit(system: System, x: Tensor, b: Tensor) -> float:
    image, b = _weighted(system, _image(system, x)), _weighted(system, b) * system.scale
    if _by_energy(system):
        return system.rows.factor * dot(x.flatten(), image - 2 * b).real
    return norm(b - image)


def _worth_using(products: Array, right: Array) -> int:
    """Return how many rows to use next time: one more than those that each gained far less than the one before.

    Along a smooth sequence the gains fall fast, until they reach what no combination can fit.
    """
    try:
        factor = np.linalg.cholesky(products * np.sign(products[0, 0].real) + _NEGLIGIBLE * np.eye(len(right)))
    except np.linalg.LinAlgError:
        return len(right)
    gains = np.abs(np.linalg.solve(factor, right))
    falls = [*(gains[1:] < _FALL * gains[:-1]), False]
    return falls.index(False) + 2


class _Span:
    """The latest solution and the steps between those before it, which are far less parallel than the solutions.

    A new solution changes two rows, so that the products of the others need not be taken again.
    """

    def __init__(self, length: int, x: Tensor) -> None:
        self._rows, self._images = (empty_beside(x, length, len(x)) for _ in range(2))
        self._products = np.zeros((length, length), complex if x.is_complex() else float)
        self._count, self._after_update, self._last_b = 0, length, torch.empty_like(x)
        # The rows that have their images and products with this system, and one whose image lacks only the last step.
        self._system: weakref.ref[System] | None = None
        self._ready, self._nearly_ready = set[int](), -1

    def fits(self, x: Tensor) -> bool:
        return self._rows.dtype == x.dtype and self._rows.device == x.device

    def add(self, b: Tensor, x: Tensor) -> None:
        latest, new = (self._count - 1) % len(self._rows), self._count % len(self._rows)
        if self._count:
            update(self._rows[latest], x, -1)
        self._rows[new], self._last_b[:], self._count = x, b, self._count + 1
        self._nearly_ready = latest if latest in self._ready and latest != new else -1
        self._ready -= {latest, new}

    def _prepare(self, system: System, used: list[int], tests: Tensor) -> None:
        for k in (k for k in used if k not in self._ready):
            if k == self._nearly_ready:
                update(self._images[k], self._images[used[0]], -1)
            else:
                self._images[k] = _weighted(system, _image(system, self._rows[k]))
            self._ready.add(k)
            for other in self._ready:
                self._products[other, k] = product = dot(tests[other], self._images[k])
                self._products[k, other] = product.conjugate()

    def start(self, system: System, b: Tensor) -> Tensor | None:
        used = [(self._count - 1 - age) % len(self._rows) for age in range(min(self._count, len(self._rows)))]
        if is_updated := self._system is None or self._system() is not system:
            # New images do not pay for a b that has nothing to do with the last one.
            if not abs(dot(b.flatten(), self._last_b)) > _LEAST_COSINE * norm(b) * norm(self._last_b):
                return None
            self._system, self._ready, self._nearly_ready = weakref.ref(system), set(), -1
            used = used[: self._after_update]
        tests, source = self._rows if _by_energy(system) else self._images, _weighted(system, b)
        self._prepare(system, used, tests)
        products, right = self._products[np.ix_(used, used)], np.array([dot(tests[k], source) for k in used])
        if not (np.isfinite(products).all() and np.isfinite(right).all()):
            return None
        sizes = np.sqrt(np.abs(products.diagonal()))
        scale = np.divide(1, sizes, out=np.zeros(len(used)), where=sizes > 0)
        products, right = products * np.outer(scale, scale), scale * right
        if is_updated:
            self._after_update = _worth_using(products, right)
        shares = system.scale * scale * (np.linalg.pinv(products, _NEGLIGIBLE, hermitian=True) @ right)
        x = torch.zeros_like(tests[0])
        for k, share in zip(used, shares.tolist(), strict=True):
            update(x, self._rows[k], share)
        return x


class History:
    """Up to `length` solutions for each kind of solve and each column of b."""

    def __init__(self, length: int) -> None:
        self.length, self._lock = length, ProcessLock()
        self._spans: defaultdict[Hashable, dict[int, _Span]] = defaultdict(dict)

    def starts(self, kind: Hashable, system: System, b: Tensor, x0: Tensor | None) -> Tensor | None:
        """Return for each column the better of x0 and the combination."""
        with self._lock():
            spans = self._spans.pop(kind, {})  # meanwhile, so that Ctrl-C cannot leave one half changed
            fitting = {k: span for k, span in spans.items() if k < len(b) and span.fits(b)}
            found = {k: x for k, span in fitting.items() if (x := span.start(system, b[k : k + 1])) is not None}
            self._spans[kind] = spans
        if not found:
            return x0
        starts = torch.zeros_like(b) if x0 is None else x0.clone()
        for k, x in found.items():
            if x0 is None or _misfit(system, x, b[k : k + 1]) < _misfit(system, starts[k], b[k : k + 1]):
                starts[k] = x.view_as(b[k])
        return starts

    def add(self, kind: Hashable, system: System, b: Tensor, x: Tensor) -> None:
        with self._lock():
            spans = self._spans.pop(kind, {})
            for k, solution in enumerate(x.flatten(1)):
                if k not in spans or not spans[k].fits(solution):
                    spans[k] = _Span(self.length, solution)
                spans[k].add(b[k].flatten(), solution)
            self._spans[kind] = spans
        system.amortiser.note_solve(system.plan)
