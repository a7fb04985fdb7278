"""fns as scikit-fem's solver: a cantilever under its own weight, with two unknowns per node."""

import argparse

import numpy as np
import skfem
from skfem.models.elasticity import lame_parameters, linear_elasticity

import fns

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--size", type=int, default=120)
n = parser.parse_args().size

mesh = skfem.MeshQuad.init_tensor(np.linspace(0, 2, 2 * n), np.linspace(0, 1, n))
basis = skfem.Basis(mesh, skfem.ElementVector(skfem.ElementQuad1()))
stiffness = linear_elasticity(*lame_parameters(1e3, 0.3)).assemble(basis)
weight = skfem.LinearForm(lambda v, _: -v[1]).assemble(basis)
system = skfem.condense(stiffness, weight, D=basis.get_dofs(lambda x: x[0] == 0))

print(fns.Solver(system[0]))
displacement = skfem.solve(*system, solver=fns.spsolve)
print(f"largest difference from SciPy's spsolve: {np.abs(displacement - skfem.solve(*system)).max():.1e}")
