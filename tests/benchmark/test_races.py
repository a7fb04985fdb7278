"""The benchmark's command, its systems and its caps."""

import json
import statistics
from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse.linalg as spla
import skfem
from skfem.models.elasticity import linear_elasticity

import fns
from fns.benchmark import results
from fns.benchmark.peers import PEERS, peers_for
from fns.benchmark.timing import Contender, store
from fns.commands import benchmark
from fns.gallery.problems import SUITES, entry


def test_benchmark_races_every_installed_peer(tmp_path):
    np.save(tmp_path / "rock.npy", np.exp(np.random.default_rng(0).standard_normal((10, 30))))
    benchmark.main(
        ["--suites", "smoke", "--permeability", str(tmp_path / "rock.npy"), "--repeats", "1", "-o", str(tmp_path)]
    )
    found = json.loads((tmp_path / "results.json").read_text())
    records = {record["family"]: record["results"] for record in found["records"]}
    assert list(records) == ["Poisson", "heterogeneous Helmholtz", "waves, lens design", "rock"]
    assert all(field["fns"]["residual"] <= 1e-6 for field in records.values())
    assert [len(field) > 5 for field in records.values()] == [True, True, False, True]
    assert all(results.fastest_peer(record) for record in found["records"])
    (pairs,) = found["learning"]
    gains = [medium["gain"] for medium in pairs["media"]]
    assert pairs["family"] == "waves, lens design" and len(gains) == 5
    assert f"{statistics.median(gains):.2f} ({min(gains):.2f} to" in (tmp_path / "learning.md").read_text()
    assert found["versions"]["numpy"] == np.__version__ and str(tmp_path) not in json.dumps(found)
    assert (tmp_path / "summary.md").exists() and (tmp_path / "times.png").exists()


def test_the_shifted_laplacian_enters_for_3d_waves_and_solves_them():
    system = entry("waves, lens design", 23, 23, 23)
    problem, names = system.build(), [name for name in peers_for(system, True) if name.startswith("shifted")]
    assert len(names) == 3
    for name in names:
        assert problem.residual(PEERS[name](problem.A, system.kind)(problem.b)) <= 1e-6


def test_a_direct_fallback_is_never_shown_as_a_win():
    ours = {"total": 1.0, "iterations": 1, "method": "handed over to SuperLU: sparse LU", "handed_over": True}
    record = {"family": "any", "grid": [9, 9], "results": {"fns": ours, "PARDISO": {"total": 3.0}}}
    assert results.summary_table([record]).rows[0][3:6] == ["direct fallback", "PARDISO, 3 s", "(3.0)"]


def test_no_gain_is_given_over_a_control_that_failed():
    media = [{"learned": {"solved": True}, "control": {"solved": solved}, "gain": 9.0} for solved in (True, False)]
    assert results.gain_of({"media": media}) == "not all solved"


@pytest.mark.parametrize("system", SUITES["meshes"], ids=lambda system: system.family)
def test_meshes_are_regular_and_what_the_peers_are_told(system):
    problem = replace(system, grid=(10,) * 3 if len(system.grid) == 3 else (30, 30)).build()
    A = problem.A
    assert (abs(A - A.T).max() < 1e-12 * abs(A).max()) == (system.kind != "general")
    if system.kind == "definite":
        assert np.linalg.eigvalsh(A.toarray())[0] > 0
    expected = spla.spsolve(A.tocsc(), problem.b)
    assert np.linalg.norm(fns.solve(A, problem.b).x - expected) < 1e-4 * np.linalg.norm(expected)


@pytest.mark.parametrize("system", SUITES["field"], ids=lambda system: system.family)
def test_field_kinds_are_what_the_peers_are_told(system):
    problem = replace(system, grid=(14,) * 3 if len(system.grid) == 3 else (60, 60)).build()
    assert (abs(problem.A - problem.A.conj().T).max() < 1e-12 * abs(problem.A).max()) == (system.kind == "definite")
    assert problem.residual(fns.solve(problem.A, problem.b).x) <= 1e-6


def test_the_benchmarks_plate_is_scikit_fems():
    ours = replace(entry("elasticity"), grid=(5, 5)).build().A
    basis = skfem.Basis(skfem.MeshQuad.init_tensor(*[np.arange(6.0)] * 2), skfem.ElementVector(skfem.ElementQuad1()))
    K = linear_elasticity(0.3 / 0.91, 1 / 2.6).assemble(basis)
    theirs = skfem.condense(K, D=basis.get_dofs(lambda x: x[0] == 0), expand=False)
    assert np.allclose(np.linalg.eigvalsh(ours.toarray()), np.linalg.eigvalsh(theirs.toarray()))


def test_a_wrong_answer_is_a_failure(tmp_path):
    path = tmp_path / "system.npz"
    store(entry("convection ε=1e-6", 31, 31).build(), path)
    contender = Contender("PyAMG Ruge–Stüben", path, path, "definite", 120, 1e11)
    assert contender.warm_up() == np.inf and contender.result()["status"].startswith(("wrong", "failed"))


def test_a_peer_over_its_cap_is_stopped(tmp_path):
    small, large = tmp_path / "small.npz", tmp_path / "large.npz"
    store(entry("Poisson", 7, 7).build(), small)
    store(entry("Poisson", 63, 63, 63).build(), large)  # minutes of work for SuperLU
    contender = Contender("SuperLU COLAMD", large, small, "definite", 0.1, 1e11)
    assert contender.warm_up() == np.inf
    contender.take_turn()
    assert contender.result() == {"status": "over 0.1 s"}
