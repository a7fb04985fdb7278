"""The public interface of a user's method: `estimate` gives seconds or a reason, and `setup` gives an inverse."""

from collections.abc import Callable
from typing import Any

from fns.errors import InputError, require
from fns.preconditioners.inverse import Inverse
from fns.preconditioners.linear_system import LinearSystem
from fns.registry import Part


class Preconditioner(Part):
    """A method of solving. Subclass it, give it a `name`, and `fns.register` it; "auto" then considers it.

    Attributes:
        name: for `method=`.
        symmetric: whether its inverse is Hermitian and positive definite when A is, so that CG may be used.
        thread_safe: whether its inverse may be called from several threads at once.
        model: a checkpoint's path, a shipped model's name or an `FNSModule`. It then needs no `setup`.

    Example:
        >>> import fns
        >>> class Diagonal(fns.Preconditioner):
        ...     name = "diagonal"
        ...
        ...     def estimate(self, system):
        ...         return 1e-9 * system.unknowns if system.matrix.nnz == system.unknowns else "A is not diagonal"
        ...
        ...     def setup(self, system):
        ...         diagonal = system.matrix.diagonal()
        ...         return lambda r: r / diagonal
        >>> fns.solve([[2, 0], [0, 4]], [1, 1], method=Diagonal()).x
        [0.5, 0.25]
    """

    package = "fns.preconditioners"
    other_packages = ("fns.models.methods",)
    symmetric: bool = False
    thread_safe: bool = False
    model: Any = None

    @classmethod
    def on_registration(cls) -> None:
        require(cls.estimate is not Preconditioner.estimate, f"{cls.__name__} needs a method estimate(system)")
        has_setup = cls.setup is not Preconditioner.setup or cls.model is not None
        require(has_setup, f"{cls.__name__} needs a method setup(system), or a `model`")

    def estimate(self, system: LinearSystem) -> float | str:
        """Return the seconds that set-up and solve would take, or in words, why this method does not suit the system.

        A method that is only ever passed as `method=` competes with no other, and may leave this out.
        """
        return 1.0

    def setup(self, system: LinearSystem) -> Inverse | Callable[[Any], Any]:
        """Return an approximate inverse of `system.matrix`, for flat NumPy vectors.

        It may be a function, a SciPy `LinearOperator`, or an object with `apply(r)` and, for `rmatvec`, `adjoint()`.
        """
        raise InputError(f"{type(self).__name__} needs a method setup(system), or a `model`")
