"""A solve leaves the user's program as it found it: its libraries, its threads, its children and its memory."""

import dataclasses
import functools
import gc
import os
import pickle
import re
import subprocess
import sys
import textwrap
import threading
import time
import weakref
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse as sp
import scipy.sparse.linalg as spla
import skfem
import torch
from runs import ROOT
from skfem.models.elasticity import lame_parameters, linear_elasticity
from systems import DISC, SUITED, blobs, diffusion, direct, error, hints_for, laplacian, masked, noise, residual, upwind

import fns
from fns import registry
from fns.equations import staggered
from fns.preconditioners.inverse import Inverse
from fns.solver.selection import plan
from fns.solver.system import System
from fns.training import FNSModule

needs_fork = pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
PREAMBLE = """
import faulthandler, os, signal, sys, threading, numpy as np, scipy.linalg, threadpoolctl, torch
faulthandler.dump_traceback_later(500, exit=True)
def counts():
    return {pool["num_threads"] for pool in threadpoolctl.threadpool_info() if pool["internal_api"] == "openblas"}
def with_four_threads():
    import fns
    fns.runtime.threads.usable_cores = lambda: 64
    torch.set_num_threads(4)
    return fns
def in_child(job):
    if not (child := os.fork()):
        signal.alarm(120)
        job()
        os._exit(0)
    assert os.waitpid(child, 0)[1] == 0
LAPLACIAN = {(0, 0): 4.0, (0, 1): -1, (0, -1): -1, (1, 0): -1, (-1, 0): -1}
"""


def run_program(code, **environment):
    settings = os.environ | {"PYTHONPATH": str(ROOT / "tests"), **environment}
    command = [sys.executable, "-c", PREAMBLE + textwrap.dedent(code)]
    done = subprocess.run(command, capture_output=True, text=True, env=settings)
    assert done.returncode == 0, done.stderr[-3000:]


def test_the_users_blas_limits_hold_before_during_and_after_solves():
    run_program("""
        from concurrent.futures import ThreadPoolExecutor
        fns = with_four_threads()
        A, seen = fns.Stencil(LAPLACIAN, (500, 400)), []

        def solve(callback=lambda _: seen.append(counts())):
            fns.solve(A, np.ones(A.grid), callback=callback)

        def limit_and_look():
            with threadpoolctl.threadpool_limits(3, "blas"):
                return counts()

        threadpoolctl.threadpool_limits(4, "blas")
        solve()
        assert seen == [{4}] == [counts()]
        scipy.linalg.lu_factor(np.random.default_rng(0).random((300, 300)))
        with ThreadPoolExecutor(1) as worker:
            solve(lambda _: seen.append(worker.submit(limit_and_look).result()))
            assert seen[-1] == {3} and counts() == {4}
            inside, go_on = threading.Event(), threading.Event()
            job = worker.submit(solve, lambda _: (inside.set(), go_on.wait()))
            inside.wait()
            with threadpoolctl.threadpool_limits(2, "blas"):
                go_on.set()
                job.result()
                assert counts() == {2}
            assert counts() == {4} and limit_and_look() == {3}
    """)


@needs_fork
def test_a_child_solves_by_every_method_after_its_parent_has():
    run_program("""
        fns = with_four_threads()
        from systems import SUITED, hints_for, laplacian, noise
        systems = [(name, build()) for name, build in SUITED.items()] + [("sparse_lu", laplacian((40, 40, 33)))]
        solvers = []

        def solve_all():
            for name, A in systems:
                solvers.append((fns.Solver(A, method=name, **hints_for(name)), A @ noise(A.shape[0])))
            for solver, b in solvers:
                solver.solve(b)

        threadpoolctl.threadpool_limits(4, "blas")
        (torch.ones(500, 500) @ torch.ones(500, 500)).exp()
        solve_all()
        in_child(solve_all)
    """)


@needs_fork
def test_forks_beside_a_factorisation_and_before_the_import():
    run_program("""
        torch.set_num_threads(4)
        torch.ones(10**6).exp()

        def factor():
            fns = with_four_threads()
            fns.solve(fns.Stencil(LAPLACIAN, (90, 90)), np.ones(8100), method="sparse_lu")

        in_child(factor)
        factor()
        stop = threading.Event()
        thread = threading.Thread(target=lambda: [factor() for _ in iter(stop.is_set, True)])
        thread.start()
        try:
            for _ in range(20):
                in_child(factor)
        finally:
            stop.set()
    """)


def test_solves_without_the_private_names_of_numba_and_torch(tmp_path):
    code = """
        import numba.core.compiler, numba.core.compiler_lock as locks, numba.core.registry, scipy.sparse
        del numba.core.compiler.CompileResult._rebuild, numba.core.compiler.CompileResult._reduce
        del torch._C._functorch.is_legacy_batchedtensor, torch.autograd.forward_ad._set_fwd_grad_enabled
        sys.modules["numba.core.compiler_lock"] = None
        import fns
        sys.modules["numba.core.compiler_lock"] = locks
        fns.runtime.foreign_threads.ctypes = None
        A = scipy.sparse.diags_array([-1, 2.1, -1], offsets=[-1, 0, 1], shape=(2000, 2000), dtype=float)
        assert np.allclose(A @ fns.solve(A, np.ones(2000)).x, 1)
    """
    run_program(code, NUMBA_CACHE_DIR=str(tmp_path))
    assert not list(tmp_path.rglob("*.nbc"))


def test_the_manual_lists_every_private_name_of_numba_and_torch():
    source = "".join(path.read_text() for path in (ROOT / "fns").rglob("*.py"))
    modules = re.findall(r"(?:numba\.core\.|torch\._)[^\W_]\w*", source)
    page = (ROOT / "docs" / "code.md").read_text()
    assert modules and not [name for name in modules if name not in page]


def method_of(make, **attributes):
    return type("Mine", (fns.Preconditioner,), {"setup": lambda _, system: make(system.matrix), **attributes})()


def test_no_change_to_its_matrix_lets_a_users_method_pass_a_wrong_answer():
    def shifted(matrix):
        matrix.data *= 1 + 0.05 * (matrix.data > 0)
        return spla.splu(matrix.tocsc()).solve

    def vandal(_, system):
        system.matrix.data[:] = 1
        return 1.0

    for A in (masked(laplacian((90, 90)), DISC), diffusion(np.exp(noise(20, 30)))):
        b = noise(A.shape[0])
        assert residual(A, fns.solve(A, b, method=method_of(shifted, estimate=vandal)).x, b) <= 1e-6


def test_no_change_to_its_arguments_lets_a_users_network_pass_a_wrong_answer():
    class Careless(fns.Corrector):
        def setup(self, A, smoother):
            A.coefficients[:, A.centre] *= 1.2
            kept = torch.zeros(1, *A.grid, dtype=A.dtype)
            return lambda r: kept.copy_(r.div_(A.diagonal))

    A, b = laplacian((6, 7)), noise(42)
    for accelerate in ("none", "fgmres"):
        x = fns.solve(A, b, model=FNSModule("none", Careless()), accelerate=accelerate).x
        assert np.array_equal(b, noise(42)) and residual(A, x, b) <= 1e-6


def test_a_users_method_may_be_a_dataclass_and_is_told_what_it_lacks():
    @dataclasses.dataclass
    class Jacobi(fns.Preconditioner):
        weight: float = 1.0

        def setup(self, system):
            return lambda r: self.weight * r / system.matrix.diagonal()

    assert fns.solve(laplacian((6, 7)), noise(42), method=Jacobi()).converged
    with pytest.raises(ValueError, match="needs a method setup"):
        fns.solve(laplacian((6, 7)), noise(42), method=fns.Preconditioner())


class Watch:
    """It notes the threads that call a set-up's inverses, and whether two of them were inside one at once."""

    def __init__(self):
        self.threads, self.overlapped = set(), False

    def __call__(self, matrix):
        factors, busy = spla.splu(matrix.tocsc()), threading.Lock()

        def apply(r):
            self.threads.add(threading.get_ident())
            if busy.acquire(blocking=False):
                time.sleep(0.01)
                busy.release()
            else:
                self.overlapped = True
            return factors.solve(r)

        return apply


@pytest.mark.parametrize("thread_safe", [False, True])
def test_a_users_inverse_gets_several_threads_only_if_it_asks(thread_safe, use_threads):
    use_threads(4)
    watch = Watch()
    solver = fns.Solver(laplacian((150, 150)), method=method_of(watch, thread_safe=thread_safe))
    solver.solve(noise(22500, 9))
    assert (len(watch.threads) > 1) == thread_safe
    with ThreadPoolExecutor(4) as workers:
        list(workers.map(solver.solve, noise(8, 22500)))
    assert watch.overlapped == thread_safe


def test_a_registered_method_stays_on_one_thread_inside_a_block_method(use_threads, monkeypatch):
    use_threads(4)
    monkeypatch.setattr(registry, "_registered", {})
    watch = Watch()
    fns.register(type(method_of(watch, name="watched", estimate=lambda *_: 0.0)))
    A = staggered.stokes(np.ones((150, 150)))[:-1, :-1]
    fns.solve(A, noise(A.shape[0]), method="saddle_point", maxiter=5, check=False)
    assert watch.threads == {threading.get_ident()}


@pytest.fixture
def set_ups(monkeypatch):
    """All systems and inverses that are alive, with the cycle collector off."""
    alive = weakref.WeakValueDictionary()

    def set_up(*arguments, real=plan.Plan.inverse):
        if inverse := real(*arguments):
            alive[id(inverse)] = inverse
        return inverse

    def start(self, *arguments, real=System.__init__):
        alive[id(self)] = self
        real(self, *arguments)

    monkeypatch.setattr(plan.Plan, "inverse", set_up)
    monkeypatch.setattr(System, "__init__", start)
    gc.disable()
    yield alive
    gc.enable()


@pytest.mark.parametrize("name", fns.methods())
def test_every_method_is_freed_without_the_collector(name, set_ups):
    A = SUITED[name]()

    def use():
        solver, b = fns.Solver(A, method=name, **hints_for(name)), torch.tensor(A @ noise(A.shape[0]))
        solver.solve(b.requires_grad_()).x.abs().sum().backward()
        solver.solve(A.T @ noise(A.shape[0]), transpose=True, maxiter=2, check=False)
        assert set_ups

    gc.enable()
    use()  # compiling leaves cycles of its own, through tracebacks
    gc.collect()
    gc.disable()
    use()
    assert not list(set_ups.values())


def _member(rng, old):
    """A matrix of 3,600 unknowns: a small or large change of the old one, or one of another kind or numbering."""
    grid = [(60, 60), (40, 90), (15, 15, 16)][rng.integers(3)]
    change = rng.choice(["small", "small", "large", "kind", "kind", "numbering"]) if old is not None else "kind"
    if change == "small":
        return sp.csr_array(1.05 * old + sp.diags_array(1e-3 * rng.random(3600) * old.diagonal()))
    if change == "large":
        scale = sp.diags_array(np.exp(0.3 * blobs((3600,), 50, rng.integers(99))))
        return sp.csr_array(3 * scale @ old @ scale)
    if change == "numbering":
        order = rng.permutation(3600)
        return sp.csr_array(old[order][:, order])
    kinds = [
        lambda: laplacian(grid),
        lambda: diffusion(np.exp(rng.uniform(0.5, 3) * blobs(grid, seed=rng.integers(99)))),
        lambda: upwind(grid, 10 ** rng.uniform(-3, 0)),
        lambda: plate(rng.choice([0.3, 0.49, 0.49999])),
    ]
    return sp.csr_array(kinds[rng.integers(4)]())


@functools.cache
def plate(poisson):
    mesh = skfem.MeshQuad.init_tensor(np.linspace(0, 1, 46), np.linspace(0, 1, 40))
    basis = skfem.Basis(mesh, skfem.ElementVector(skfem.ElementQuad1()))
    K = linear_elasticity(*lame_parameters(1.0, poisson)).assemble(basis)
    return skfem.condense(K, D=basis.get_dofs(lambda x: x[0] == 0), expand=False)


@pytest.mark.parametrize("seed", range(5))
def test_any_sequence_is_right_quick_and_lean(seed, set_ups):
    def play(rng):
        A = _member(rng, None)
        solver = fns.Solver(A, history=int(rng.integers(3)))
        for _ in range(18):
            action, b = (
                rng.choice(["update", "update", "forward", "transposed", "gradient", "pickle"]),
                rng.random(3600),
            )
            if action == "update":
                solver.update(A := _member(rng, A))
                yield sum(isinstance(alive, Inverse) for alive in set_ups.values())
            elif action == "pickle":
                solver = pickle.loads(pickle.dumps(solver))
            if action == "gradient":
                source = torch.tensor(b, requires_grad=True)
                solver.solve(source, rtol=1e-7).x.sum().backward()
                assert error(source.grad.numpy(), direct(A.T, np.ones(3600))) < 1e-4
            else:
                transpose = action == "transposed"
                result = solver.solve(b, rtol=1e-7, transpose=transpose)
                assert error(result.x, direct(A.T if transpose else A, b)) < 1e-4
                anew = fns.solve(A, b, rtol=1e-7, transpose=transpose)
                # A kept set-up may take the iterations that a new one would cost.
                assert result.iterations <= 2 * anew.iterations + 30 * ("earlier A" in result.method) + 3

    gc.enable()
    list(play(np.random.default_rng(seed)))  # compiling leaves cycles of its own
    gc.collect()
    gc.disable()
    # After an update, there is one set-up for A and at most one for its transpose.
    assert 0 < max(play(np.random.default_rng(seed))) <= 2 and not list(set_ups.values())


def test_a_solver_is_printed_after_its_method_has_ceased_to_suit():
    A = diffusion(np.exp(blobs((60, 60))))
    solver = fns.Solver(A, method="cell_centred_multigrid")
    solver.solve(noise(3600))
    solver.update(2 * sp.diags_array(A.diagonal()) - A)
    assert not solver.solve(noise(3600), check=False).converged
    assert "does not suit" in repr(solver) == repr(solver)
