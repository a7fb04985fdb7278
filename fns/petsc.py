"""fns as a PETSc preconditioner: `-pc_type python -pc_python_type fns.petsc.PC`."""

from typing import Any

import scipy.sparse

from fns.solver.solver import Solver

# Under MPI, one damped step of additive Schwarz smooths the finest level of PETSc's own multigrid.
_PARALLEL_DEFAULTS = {
    "pc_type": "gamg",
    "mg_fine_ksp_type": "chebyshev",
    "mg_fine_ksp_max_it": "1",
    "mg_fine_pc_type": "asm",
    "mg_fine_pc_asm_type": "basic",
    "mg_fine_sub_ksp_type": "preonly",
    "mg_fine_sub_pc_type": "python",
    "mg_fine_sub_pc_python_type": "fns.petsc.PC",
}


class PC:
    """One iteration of fns as a fixed linear operator, which is symmetric positive definite when the matrix is.

    On one rank it is for the whole matrix. On several, it is for each rank's overlapping subdomain, with the coarse
    levels of GAMG; options with the prefix `fns_` go to that. `-pc_fns_method NAME` forces one of `fns.methods()`.

    Example:
        >>> import fns
        >>> def precondition(ksp):
        ...     ksp.getPC().setType("python")
        ...     ksp.getPC().setPythonContext(fns.petsc.PC())
    """

    def __init__(self) -> None:
        self._method: str | None = None
        self._solver: Solver | None = None
        self._inverse: Any = None
        self._parallel: Any = None

    def reset(self, pc: Any) -> None:
        """PETSc calls this before it takes a matrix of another size, as after refining a mesh."""
        if self._parallel is not None:
            self._parallel.destroy()
        self._solver = self._inverse = self._parallel = None

    def setFromOptions(self, pc: Any) -> None:
        from petsc4py import PETSc

        self._method = PETSc.Options(pc.getOptionsPrefix()).getString("pc_fns_method", "") or None

    def setUp(self, pc: Any) -> None:
        """PETSc calls this again when the matrix has new values."""
        matrix = pc.getOperators()[1]
        if pc.getComm().getSize() > 1:
            self._set_up_in_parallel(pc)
            return
        if matrix.getType() != "seqaij":
            if matrix.getType() in ("shell", "python"):
                raise ValueError("fns needs the entries of the matrix; give an assembled one as the second operator")
            matrix = matrix.convert("seqaij", type(matrix)())
        A = scipy.sparse.csr_array(matrix.getValuesCSR()[::-1], shape=matrix.getSize())
        if self._solver is None or self._inverse.shape != A.shape:
            self._solver = Solver(A, method=self._method)
        else:
            self._solver.update(A)
        self._inverse = self._solver.aspreconditioner()

    def _set_up_in_parallel(self, pc: Any) -> None:
        from petsc4py import PETSc

        if self._parallel is None:
            prefix = f"{pc.getOptionsPrefix() or ''}fns_"
            options = PETSc.Options(prefix)
            forced = {} if self._method is None else {"mg_fine_sub_pc_fns_method": self._method}
            for name, value in (_PARALLEL_DEFAULTS | forced).items():
                if not options.hasName(name):
                    options[name] = value
            self._parallel = PETSc.PC().create(pc.getComm())
            self._parallel.setOptionsPrefix(prefix)
            self._parallel.setFromOptions()
        self._parallel.setOperators(*pc.getOperators())
        self._parallel.setUp()

    def apply(self, pc: Any, x: Any, y: Any) -> None:
        if self._parallel is not None:
            self._parallel.apply(x, y)
        else:
            y.array_w[:] = self._inverse.matvec(x.array_r)

    def applyTranspose(self, pc: Any, x: Any, y: Any) -> None:
        if self._parallel is not None:
            self._parallel.applyTranspose(x, y)
        else:
            y.array_w[:] = self._inverse.rmatvec(x.array_r.conj()).conj()

    def view(self, pc: Any, viewer: Any) -> None:
        if self._parallel is not None:
            self._parallel.view(viewer)
        elif self._inverse is not None:
            viewer.printfASCII(f"  fns: {self._inverse.description}\n")
