"""Light in a silicon wire with a hole: Maxwell's equations on a 3D Yee grid, solved from the matrix alone."""

import argparse

import matplotlib.pyplot as plt
import numpy as np
import scipy.sparse as sp

import fns

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--length", type=int, default=80)
parser.add_argument("--width", type=int, default=36)
parser.add_argument("--output", default="waveguide.png")
arguments = parser.parse_args()

grid, layer, wavenumber = (arguments.length, arguments.width, arguments.width), 7, 2 * np.pi * 40 / 1550  # 40 nm cells
x, y, z = np.indices(grid) - np.reshape(grid, (3, 1, 1, 1)) // 2
is_wire = (np.abs(y) < 6) & (np.abs(z) < 3) & (np.hypot(x, y) > 2.5)
permittivity = np.where(is_wire, 12.1, np.where(z <= -3, 2.08, 1.0))


def derivative(axis: int, backward: bool) -> sp.csr_array:
    """On a periodic grid, whose outer cells are stretched into a PML."""
    n, parts = grid[axis], [sp.eye_array(m) for m in grid]
    depth = (np.abs(np.arange(n) + 0.5 * (not backward) - n / 2) - n / 2 + layer).clip(0) / layer
    step = sp.eye_array(n, k=1) + sp.eye_array(n, k=1 - n) - sp.eye_array(n)
    parts[axis] = sp.diags_array(1 / (1 + 15j * depth**3)) @ (-step.T if backward else step)
    return sp.kron(parts[0], sp.kron(parts[1], parts[2], "csr"), "csr")


def curl(backward: bool) -> sp.csr_array:
    dx, dy, dz = (derivative(axis, backward) for axis in range(3))
    return sp.block_array([[None, -dz, dy], [dz, None, -dx], [-dy, dx, None]], format="csr")


A = curl(True) @ curl(False) - sp.diags_array(wavenumber**2 * np.tile(permittivity.ravel(), 3))
current = np.zeros((3, *grid), complex)
current[1, layer + 2] = is_wire[layer + 2]
result = fns.solve(A, current.ravel())
print(result)

figure, axes = plt.subplots(figsize=(8, 3.6), layout="constrained")
field = result.x.reshape(current.shape)[1, :, :, grid[2] // 2].real.T
image = axes.imshow(field, origin="lower", cmap="RdBu_r", vmin=-np.abs(field).max(), vmax=np.abs(field).max())
axes.contour(is_wire[:, :, grid[2] // 2].T, [0.5], colors="black", linewidths=0.7)
axes.set(xlabel="x (cells)", ylabel="y (cells)")
figure.colorbar(image, label="Re Ey")
figure.savefig(arguments.output, dpi=120)
