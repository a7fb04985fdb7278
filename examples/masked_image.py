"""The tortuosity of a porous 3D image. Only pore voxels are unknowns, so the matrix lies on no grid."""

import argparse

import numpy as np
import scipy.sparse as sp
from scipy import ndimage

import fns

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--size", type=int, default=80)
n = parser.parse_args().size

pores = ndimage.gaussian_filter(np.random.default_rng(0).standard_normal((n, n, n)), 2) > 0
number = np.cumsum(pores).reshape(pores.shape) - 1
links = []
for axis in range(3):
    open_, index = np.moveaxis(pores, axis, 0), np.moveaxis(number, axis, 0)
    both = open_[1:] & open_[:-1]
    links.append(np.stack([index[1:][both], index[:-1][both]]))
pairs = np.concatenate(links, 1)
adjacency = sp.coo_array((np.ones(pairs.shape[1]), tuple(pairs)), shape=(pores.sum(),) * 2)

# The inlet is held at one and the outlet at zero, half a voxel outside. Closed pockets float, which the solver sees.
layer = np.nonzero(pores)[0]
inlet, outlet = 2.0 * (layer == 0), 2.0 * (layer == n - 1)
diagonal = adjacency.sum(0) + adjacency.sum(1) + inlet + outlet
A = sp.diags_array(np.where(diagonal > 0, diagonal, 1)) - adjacency - adjacency.T

solver = fns.Solver(A, fallback=False)
concentration = solver.solve(inlet, rtol=1e-8).x
inflow, outflow = inlet @ (1 - concentration), outlet @ concentration
print(solver, f"\ntortuosity {pores.mean() * n / outflow:.2f}")
print(f"relative difference of inflow and outflow: {abs(inflow / outflow - 1):.1e}")
