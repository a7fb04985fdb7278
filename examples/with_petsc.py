"""fns inside PETSc's CG, beside GAMG, on log-normal diffusion in 3D. Run it alone or with `mpirun -n 4`."""

import argparse
import time

import numpy as np
import scipy.ndimage
import scipy.sparse as sp
from petsc4py import PETSc

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--size", type=int, default=80)
n = parser.parse_args().size

field = scipy.ndimage.gaussian_filter(np.random.default_rng(0).standard_normal((n, n, n)), n / 16)
conductivity, whole = np.pad(np.exp(field / field.std()), 1, "edge"), sp.csr_array((n**3, n**3))
for axis in range(3):
    parts = [sp.eye_array(n + 1, n) - sp.eye_array(n + 1, n, k=-1) if a == axis else sp.eye_array(n) for a in range(3)]
    step = sp.kron(parts[0], sp.kron(parts[1], parts[2], "csr"), "csr")
    faces = conductivity[tuple(slice(1, None if a == axis else -1) for a in range(3))]
    whole += step.T @ sp.diags_array(faces.ravel()) @ step

# Whole planes, so that each rank's subdomain is a grid too.
rank, ranks = PETSc.COMM_WORLD.rank, PETSc.COMM_WORLD.size
own = whole[n * rank // ranks * n**2 : n * (rank + 1) // ranks * n**2]
entries = own.indptr.astype(PETSc.IntType), own.indices.astype(PETSc.IntType), own.data
A = PETSc.Mat().createAIJ([(own.shape[0], n**3)] * 2, csr=entries)
x, b = A.createVecs()
b.set(1)


def solve(kind: str) -> str:
    start, ksp = time.perf_counter(), PETSc.KSP().create()
    ksp.setOperators(A)
    ksp.setType("cg")
    ksp.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)
    ksp.setTolerances(rtol=1e-6)
    ksp.getPC().setType(kind)
    if kind == "python":
        ksp.getPC().setPythonType("fns.petsc.PC")
    ksp.solve(b, x)
    seconds = time.perf_counter() - start
    return f"{ksp.getIterationNumber()} iterations, {seconds:.2f} s, residual {(b - A @ x).norm() / b.norm():.1e}"


for name, kind in (("fns", "python"), ("GAMG", "gamg")):
    solve(kind)  # loads the code
    PETSc.Sys.Print(f"{name} on {ranks} rank(s): {solve(kind)}")
