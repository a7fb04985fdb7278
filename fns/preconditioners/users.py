"""The border between the solver and a user's own method. Only copies cross it, so the test of x cannot be changed."""

import math
import numbers
from collections.abc import Callable
from dataclasses import fields
from typing import Any

import numpy as np
import scipy.sparse

from fns.errors import InputError, require
from fns.preconditioners.base import Preconditioner
from fns.preconditioners.inverse import Inverse
from fns.preconditioners.linear_system import LinearSystem
from fns.preconditioners.method import Method, Tier
from fns.runtime.compiling import NUMPY_TYPES, Array
from fns.runtime.concurrency import ProcessLock, cached_property
from fns.runtime.foreign_threads import BLAS_THREADS


class _UsersSystem(LinearSystem):
    @cached_property
    def matrix(self) -> scipy.sparse.csr_array:
        return self.facts.A.sparse.matrix.copy()


def _call_with(step: Callable[[LinearSystem], Any], system: LinearSystem) -> Any:
    copy = _UsersSystem(**{field.name: getattr(system, field.name) for field in fields(system)})
    return BLAS_THREADS.released(step, copy)


class UsersMethod(Method):
    """A user's `Preconditioner` as the selection sees it."""

    tier = Tier.USERS
    needs_cpu = False

    def __init__(self, given: Preconditioner) -> None:
        self._given, self.symmetric = given, given.symmetric
        vars(self)["name"] = given.name

    def _estimate(self, system: LinearSystem) -> Any:
        return _call_with(self._given.estimate, system)

    def unmet_need(self, system: LinearSystem) -> str | None:
        if isinstance(answer := system.remembered(self._estimate), str):
            return answer or "its estimate refuses A"
        is_time = isinstance(answer, numbers.Real) and 0 <= float(answer) < math.inf
        require(is_time, f"the estimate of {self.name!r} must be a number of seconds or a reason, got {answer!r}")
        return None

    def stated_seconds(self, system: LinearSystem) -> float:
        return float(system.remembered(self._estimate))

    def setup(self, system: LinearSystem) -> Inverse:
        inverse = _call_with(self._given.setup, system)
        return _UsersInverse(inverse, self._given, system.symmetric, system.facts.A, ProcessLock())


class _UsersInverse(Inverse):
    """Whatever a user's `setup` returned. It gets copies, so it may overwrite or return its argument."""

    def __init__(self, given: Any, method: Preconditioner, symmetric: bool, A: Any, lock: ProcessLock) -> None:
        self._given, self._method, self._symmetric, self._A, self._lock = given, method, symmetric, A, lock
        self._function, self._dtype = getattr(given, "apply", given), NUMPY_TYPES[A.dtype]
        wanted = "a function, a LinearOperator or an object with apply(r)"
        require(callable(self._function), f"the setup of {method.name!r} must return {wanted}, got {given!r}")
        self.description = str(getattr(given, "description", "a method of your own"))

    def apply(self, r: Array) -> Array:
        if self._method.thread_safe:
            return self._apply(r)
        with self._lock():
            return self._apply(r)

    def _apply(self, r: Array) -> Array:
        e = np.asarray(BLAS_THREADS.released(self._function, r.astype(self._dtype)))
        require(e.size == r.size, f"{self._method.name!r} returned shape {e.shape} for a vector of {r.size} entries")
        return np.array(e if r.dtype.kind == "c" else e.real, r.dtype).ravel()

    def adjoint(self) -> "_UsersInverse":
        if self._method.symmetric and self._symmetric:
            return self
        if not hasattr(self._given, "adjoint"):
            remedy = "let its setup return a LinearOperator with rmatvec"
            raise InputError(f"{self._method.name!r} has no adjoint; {remedy}")
        return _UsersInverse(self._given.adjoint(), self._method, False, self._A, self._lock)

    def require_linear(self) -> None:
        u, v = np.random.default_rng(0).standard_normal((2, self._A.unknowns)).astype(self._dtype)
        parts = self.apply(u) - 3 * self.apply(v)
        is_linear = np.linalg.norm(self.apply(u - 3 * v) - parts) <= 1e-4 * np.linalg.norm(parts)
        remedy = "so it is no fixed preconditioner; see `system.linear`"
        require(is_linear, f"{self._method.name!r} is not linear, {remedy}")
