"""Checkpoints that earlier releases wrote still solve as they did, and their runs can go on."""

import gzip
import pickle
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from runs import contents, train_here
from systems import diffusion, direct, error, laplacian, noise, residual, smooth_speed, waves

import fns
from fns.models.files import FORMAT_VERSION, load_model

STORED = Path(__file__).parent / "stored"
WAVES = waves(smooth_speed((40, 50)))
# The residual after one iteration, as the release that wrote each file computed it.
RECORDED = {
    "format_1": (laplacian((20, 30)), 9.541811e-05),
    "format_1_waves": (WAVES, 0.6667882),
    "format_1_windows": (diffusion(np.exp(noise(20, 30))), 0.05185442),
    "format_2": (WAVES, 0.1979248),
    "format_3": (diffusion(np.exp(noise(20, 30))), 0.05494724),
    "format_3_standing_waves": (WAVES, 0.1286435),
    "format_3_merged_cells": (diffusion(np.exp(0.5 * noise(40, 50))), 0.01128217),
    "format_4": (WAVES, 0.09223153),
    "format_5": (WAVES, 0.03706569),
    "format_6": (diffusion(np.exp(noise(20, 30))), 0.1602882),
}
SMALL = ["hparams.steps=30", "corrector.width=4"]
OVERRIDES = {
    "format_1_waves": ["equation=helmholtz_heterogeneous", *SMALL],
    "format_1_windows": ["equation=diffusion_random", *SMALL],
    "format_2": ["equation=helmholtz_heterogeneous", "corrector.passes=2", "equation.varied=0.5", *SMALL],
    "format_3": ["equation=diffusion_random", "hparams.running_steps=4", *SMALL],
    "format_3_standing_waves": ["equation=photonics", "corrector.passes=2", "equation.train_sizes=[48]", *SMALL],
    "format_4": ["equation=photonics", "corrector.passes=2", "corrector.rounds=2", "equation.train_sizes=[48]", *SMALL],
    "format_5": [
        *("equation=photonics", "corrector.passes=2", "corrector.rounds=2", "corrector.reduction=0.3"),
        *("equation.train_sizes=[48]", *SMALL),
    ],
    "format_6": ["equation=diffusion_random", "corrector=fno", "corrector.modes=2", "hparams.optimizer=AdamW", *SMALL],
    "format_3_merged_cells": ["equation=diffusion_rough", "corrector=merged_cells", *SMALL],
}


def test_every_format_version_has_a_file():
    versions = {torch.load(STORED / f"{name}.ckpt", weights_only=True)["format_version"] for name in RECORDED}
    assert versions == set(range(1, FORMAT_VERSION + 1))


def test_no_file_names_a_folder_of_the_machine_that_wrote_it():
    assert not [path for path in STORED.glob("*.ckpt") if re.search(rb"/(tmp|home|root)/", path.read_bytes())]


def test_format_1_checkpoint_still_opens_and_solves():
    path = STORED / "format_1.ckpt"
    stored = load_model(path)[1]
    assert stored["format_version"] == 1 and stored["training"]["optimizer"]["state"]
    A, b = laplacian((20, 30)), noise(600)
    assert residual(A, fns.solve(A, b, model=path, accelerate="none", maxiter=10).x, b) <= 1e-6


@pytest.mark.parametrize("name", RECORDED)
def test_stored_model_solves_as_it_did(name):
    A, expected = RECORDED[name]
    result = fns.solve(A, noise(A.shape[0]), model=STORED / f"{name}.ckpt", accelerate="none", maxiter=1, check=False)
    assert result.residuals[1] == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("name", OVERRIDES)
def test_stored_run_restarts_in_its_folder_and_resumes(name, tmp_path):
    (tmp_path / "old" / "checkpoints").mkdir(parents=True)
    shutil.copy(STORED / f"{name}.ckpt", tmp_path / "old" / "checkpoints" / "last.ckpt")
    before = contents(tmp_path / "old")
    train_here(tmp_path / "old", *OVERRIDES[name])
    torch.testing.assert_close(contents(tmp_path / "old")["weights"], before["weights"], rtol=0, atol=0)

    train_here(tmp_path / "new", f"resume={STORED / name}.ckpt", "hparams.steps=32")
    after = contents(tmp_path / "new")
    assert after["format_version"] == FORMAT_VERSION and after["training"]["step"] == 32
    assert {int(state["step"]) for state in after["training"]["optimizer"]["state"].values()} == {32}


@pytest.mark.parametrize("name", ["solvers_unversioned", "solvers_1"])
def test_pickled_solvers_solve_as_they_did(name):
    """Each is stored with the residual after one iteration, as the release that wrote it computed it."""
    stored = pickle.loads(gzip.decompress((STORED / f"{name}.pickle.gz").read_bytes()))
    assert stored.pop("result").handed_over and len(stored) == 15
    for kind, (solver, expected) in stored.items():
        b = noise(solver._system.A.unknowns)
        if kind == "no grid":  # it asks for "auto", whose method for it has changed since
            assert error(solver.solve(b, rtol=1e-10).x, direct(solver._system.A.matrix, b)) < 1e-8
            expected = 0.1956845
        reached = solver.solve(b, maxiter=2, accelerate="fgmres", check=False).residuals[1]
        assert reached == pytest.approx(expected, rel=1e-3, abs=1e-12)


def test_pickles_of_version_2_keep_their_coordinates_and_parameters():
    stored = pickle.loads(gzip.decompress((STORED / "solvers_2.pickle.gz").read_bytes()))
    assert list(stored) == ["coordinates", "parameters"]
    for solver, expected in stored.values():
        result = solver.solve(noise(solver._system.A.unknowns), maxiter=2, accelerate="fgmres", check=False)
        assert result.residuals[1] == pytest.approx(expected, rel=1e-3)


def test_a_pickle_names_no_internal_module_and_says_its_version():
    solver = fns.Solver(WAVES, model="helmholtz_2d")
    assert set(re.findall(rb"fns(?:\.[a-z_]+)+", pickle.dumps(solver))) == {b"fns.solver.solver"}
    with pytest.raises(ValueError, match="upgrade fns"):
        solver.__setstate__({**solver.__getstate__(), "format_version": 99})
