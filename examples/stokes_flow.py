"""Stokes flow in a cube whose lid slides, with Taylor–Hood elements from scikit-fem. The pressure's level is open."""

import argparse

import matplotlib.pyplot as plt
import numpy as np
import scipy.sparse as sp
import skfem
from skfem.models.general import divergence
from skfem.models.poisson import vector_laplace

import fns

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--size", type=int, default=14)
parser.add_argument("--output", default="stokes.png")
arguments = parser.parse_args()

ticks = np.linspace(0, 1, 2 * (arguments.size // 2) + 1)
velocity = skfem.Basis(
    skfem.MeshTet.init_tensor(ticks, ticks, ticks), skfem.ElementVector(skfem.ElementTetP2()), intorder=2
)
pressure = velocity.with_element(skfem.ElementTetP1())
B = -divergence.assemble(velocity, pressure)
whole = sp.block_array([[vector_laplace.assemble(velocity), B.T], [B, None]], format="csr")

state, lid = np.zeros(whole.shape[0]), velocity.get_dofs(lambda x: x[2] == 1).all("u^1")
state[lid] = np.prod(np.sin(np.pi * velocity.doflocs[:2, lid]), 0)
A, b, state, free = skfem.condense(sp.csr_matrix(whole), x=state, D=velocity.get_dofs().all())
result = fns.solve(A, b, method="saddle_point")
state[free] = result.x
print(result)

middle = np.flatnonzero(np.isclose(velocity.mesh.p[1], 0.5))
middle = middle[np.lexsort(velocity.mesh.p[:, middle])]
u, _, w = state[velocity.nodal_dofs[:, middle]].reshape(3, len(ticks), -1)
figure, axes = plt.subplots(figsize=(4.8, 4), layout="constrained")
lines = axes.streamplot(ticks, ticks, u, w, color=np.hypot(u, w))
axes.set(xlabel="x", ylabel="z", aspect="equal")
figure.colorbar(lines.lines, label="speed")
figure.savefig(arguments.output, dpi=120)
