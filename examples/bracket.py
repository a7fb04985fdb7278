"""A steel bracket with a hole: mesh it with tetrahedra, assemble with scikit-fem, solve with `coordinates=`, plot."""

import argparse

import matplotlib.pyplot as plt
import numpy as np
import skfem
from mpl_toolkits.mplot3d.art3d import Poly3DCollection
from skfem.models.elasticity import lame_parameters, linear_elasticity

import fns

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--size", type=int, default=3, help="cells across the thickness")
parser.add_argument("--order", type=int, choices=(1, 2), default=2)
parser.add_argument("--output", default="bracket.png")
arguments = parser.parse_args()

# In millimetres: a wall plate and an arm, both 10 thick, cut from a block of 80 × 40 × 60.
block = skfem.MeshTet.init_tensor(*(np.linspace(0, 10 * side, side * arguments.size + 1) for side in (8, 4, 6)))
x, y, z = block.p[:, block.t].mean(1)
is_hole = np.maximum(np.abs(x - 50), np.abs(y - 20)) < 10
mesh = block.restrict(np.flatnonzero(((x < 10) | (z > 50)) & ~is_hole))

element = skfem.ElementTetP2() if arguments.order == 2 else skfem.ElementTetP1()
basis = skfem.Basis(mesh, skfem.ElementVector(element), intorder=2)
stiffness = linear_elasticity(*lame_parameters(2.1e5, 0.3)).assemble(basis)
tip = basis.boundary(mesh.facets_satisfying(lambda p: np.isclose(p[0], 80)))
load = skfem.LinearForm(lambda v, _: -5 * v[2]).assemble(tip)
A, b, displacement, free = skfem.condense(stiffness, load, D=basis.get_dofs(lambda p: (p[0] == 0) & (p[2] < 30)))

result = fns.solve(A, b, coordinates=basis.doflocs.T[free])
displacement[free] = result.x
print(f"{len(b):,} unknowns: {result}")

moved = displacement[basis.nodal_dofs].T
faces, sizes = mesh.facets[:, mesh.boundary_facets()].T, np.linalg.norm(moved, axis=1)
surface = Poly3DCollection((mesh.p.T + 10 / sizes.max() * moved)[faces], array=sizes[faces].mean(1))
axes = plt.figure(layout="constrained").add_subplot(projection="3d", xlabel="x", ylabel="y", zlabel="z")
axes.add_collection3d(surface)
axes.set(xlim=(0, 85), ylim=(0, 40), zlim=(0, 60), aspect="equal", title="The deflection is exaggerated")
plt.colorbar(surface, label="displacement in mm", shrink=0.7, pad=0.12)
plt.savefig(arguments.output, dpi=120)
