"""The Fourier Neural Solver: `fns.solve(A, b)` for sparse linear systems that come from grids."""

from fns import lfa
from fns.operators.stencil import Stencil
from fns.solver.pde import solve_pde
from fns.solver.result import ConvergenceError, Result
from fns.solver.solver import Solver, solve, spsolve
from fns.version import __version__

__all__ = ["ConvergenceError", "Result", "Solver", "Stencil", "__version__", "lfa", "solve", "solve_pde", "spsolve"]
