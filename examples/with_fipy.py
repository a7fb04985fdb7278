"""fns as FiPy's solver: heat conduction on a stretched grid, with an electrode held by a penalty."""

import argparse
from typing import Any

import fipy
import numpy as np
from fipy.solvers.scipy import LinearLUSolver

import fns


class FNSSolver(LinearLUSolver):
    def _solve_(self, L: Any, x: np.ndarray, b: np.ndarray) -> np.ndarray:
        self.result = fns.solve(getattr(L, "matrix", L), np.asarray(b), x0=x, rtol=1e-8)
        return self.result.x


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--size", type=int, default=300)
n = parser.parse_args().size

mesh = fipy.Grid2D(dx=np.geomspace(1, 5, n), dy=np.ones(n))
x, y = mesh.cellCenters.value
electrode = fipy.CellVariable(mesh=mesh, value=1e10 * (np.hypot(x - n, y - n / 2) < n / 8))
equation = fipy.DiffusionTerm() - fipy.ImplicitSourceTerm(electrode) + electrode
ours, theirs, solver = fipy.CellVariable(mesh=mesh), fipy.CellVariable(mesh=mesh), FNSSolver()
for temperature, used in ((ours, solver), (theirs, LinearLUSolver(tolerance=1e-15))):
    temperature.constrain(0, mesh.exteriorFaces)
    equation.solve(var=temperature, solver=used)
print(solver.result, f"\nlargest difference from FiPy's LU: {np.abs(ours.value - theirs.value).max():.1e}")
