"""The Fourier Neural Solver: `fns.solve(A, b)` for the sparse linear systems that PDEs give."""

from fns import lfa, petsc
from fns.correctors.base import Corrector
from fns.equations.base import Equation
from fns.operators.stencil import Stencil
from fns.operators.triangle import SparseTriangle
from fns.preconditioners.base import Preconditioner
from fns.registry import register
from fns.smoothers.base import Smoother
from fns.solver.pde import assemble, solve_pde
from fns.solver.result import ConvergenceError, Result
from fns.solver.selection.choice import methods
from fns.solver.solver import Solver, solve
from fns.solver.spsolve import spsolve
from fns.solver.tuning import tune
from fns.version import __version__

__all__ = [
    "ConvergenceError",
    "Corrector",
    "Equation",
    "Preconditioner",
    "Result",
    "Smoother",
    "Solver",
    "SparseTriangle",
    "Stencil",
    "__version__",
    "assemble",
    "lfa",
    "methods",
    "petsc",
    "register",
    "solve",
    "solve_pde",
    "spsolve",
    "tune",
]
