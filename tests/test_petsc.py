"""Against the real PETSc: `make test-petsc`."""

import os
import re
import subprocess
import sys

import numpy as np
import pytest
from runs import ROOT
from systems import blobs, diffusion, direct, error, noise, upwind

pytestmark = pytest.mark.petsc


def solver_for(A, prefix, **settings):
    from petsc4py import PETSc

    matrix = PETSc.Mat().createAIJ(A.shape, csr=(A.indptr.astype("i4"), A.indices.astype("i4"), A.data))
    for name, value in {"pc_type": "python", "pc_python_type": "fns.petsc.PC", "ksp_rtol": 1e-10, **settings}.items():
        PETSc.Options(prefix)[name] = value
    ksp = PETSc.KSP().create()
    ksp.setOptionsPrefix(prefix)
    ksp.setOperators(matrix)
    ksp.setFromOptions()
    return ksp, matrix, *matrix.createVecs()


def test_from_options_with_new_values():
    A = diffusion(np.exp(blobs((60, 70))))
    ksp, matrix, x, b = solver_for(A, "first_", ksp_type="cg")
    b.array[:] = noise(4200)
    for factor in (1, 3):
        matrix.scale(factor)
        ksp.solve(b, x)
        assert ksp.getIterationNumber() < 15 and error(x.array, direct(factor * A, b.array)) < 1e-7
        assert error(ksp.getPC().getPythonContext()._inverse @ (factor * A @ x.array), x.array) < 0.5


def test_a_forced_method_and_its_transpose():
    A = upwind((50, 50), 0.1)
    ksp, _, x, b = solver_for(A, "second_", ksp_type="gmres", pc_fns_method="aggregation_amg")
    b.array[:] = noise(2500)
    ksp.solveTranspose(b, x)
    assert error(x.array, direct(A.T, b.array)) < 1e-7
    assert "aggregation" in ksp.getPC().getPythonContext()._inverse.description


def under_mpi(ranks, *arguments):
    environment = {**os.environ, "OMP_NUM_THREADS": "1"}
    if os.geteuid() == 0:
        environment |= {"OMPI_ALLOW_RUN_AS_ROOT": "1", "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1"}
    command = ["mpirun", "-n", str(ranks), sys.executable, *arguments]
    return subprocess.check_output(command, text=True, env=environment, timeout=600)


@pytest.mark.parametrize("ranks", [1, 2])
def test_under_mpi(ranks):
    output = under_mpi(ranks, ROOT / "examples/with_petsc.py", "--size", "24")
    iterations, residual = re.search(rf"fns on {ranks} rank\(s\): (\d+) iterations.*residual (.*)", output).groups()
    assert int(iterations) < 20 and float(residual) < 2e-6


REFINING = """
import sys, petsc4py
petsc4py.init(sys.argv)
from petsc4py import PETSc
ksp = PETSc.KSP().create()
ksp.setFromOptions()
for size in (3000, 5000):
    A = PETSc.Mat().createAIJ(size, nnz=3)
    for i in range(*A.getOwnershipRange()):
        for j in range(max(i - 1, 0), min(i + 2, size)):
            A[i, j] = 2.01 if i == j else -1
    A.assemble()
    x, b = A.createVecs()
    b.set(1)
    ksp.reset()
    ksp.setOperators(A)
    ksp.solve(b, x)
    assert ksp.getPC().getType() == "python" and (b - A @ x).norm() < 1e-3 * b.norm()
"""


@pytest.mark.parametrize("ranks", [1, 2])
def test_a_new_mesh_after_a_reset(ranks):
    under_mpi(ranks, "-c", REFINING, "-pc_type", "python", "-pc_python_type", "fns.petsc.PC")
