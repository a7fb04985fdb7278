"""fns as FiPy's solver: heat spreads from an electrode, held by a penalty, and the conductivity rises with it."""

import argparse
from typing import Any

import fipy
import numpy as np
from fipy.solvers.scipy import LinearLUSolver

import fns


class FNSSolver(LinearLUSolver):
    solver: fns.Solver | None = None

    def _solve_(self, L: Any, x: np.ndarray, b: np.ndarray) -> np.ndarray:
        if self.solver is None:
            self.solver = fns.Solver(getattr(L, "matrix", L), history=4)
        else:
            self.solver.update(getattr(L, "matrix", L))
        self.result = self.solver.solve(np.asarray(b), rtol=1e-8)
        return self.result.x


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--size", type=int, default=300)
n = parser.parse_args().size

mesh = fipy.Grid2D(dx=np.geomspace(1, 5, n), dy=np.ones(n))
x, y = mesh.cellCenters.value
electrode = fipy.CellVariable(mesh=mesh, value=1e10 * (np.hypot(x - n, y - n / 2) < n / 8))
ours, theirs, solver = fipy.CellVariable(mesh=mesh), fipy.CellVariable(mesh=mesh), FNSSolver()
for temperature, used in ((ours, solver), (theirs, LinearLUSolver(tolerance=1e-15))):
    temperature.constrain(0, mesh.exteriorFaces)
    conduction = fipy.DiffusionTerm(1 + temperature.faceValue / 4)
    equation = fipy.TransientTerm() == conduction - fipy.ImplicitSourceTerm(electrode) + electrode
    for _ in range(6):
        equation.solve(var=temperature, dt=n**2 / 50, solver=used)
print(solver.result, f"\nlargest difference from FiPy's LU: {np.abs(ours.value - theirs.value).max():.1e}")
