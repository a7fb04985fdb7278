"""The examples run at a small size, and the one with parts of its own does so from the wheel."""

import csv
import json
import os
import re
import shutil
import subprocess
import sys
import zipfile

import pytest
from runs import QUIET, ROOT, loopback

EXAMPLES = ROOT / "examples"


def output_of(script, *arguments, folder):
    command = [sys.executable, EXAMPLES / script, *arguments]
    return subprocess.check_output(command, cwd=folder, text=True, env={**os.environ, "MPLBACKEND": "Agg"}, timeout=400)


@pytest.mark.parametrize("script", ["with_fipy.py", "with_scikit_fem.py", "masked_image.py"])
def test_with_other_libraries(script, tmp_path):
    output = output_of(script, "--size", "30", folder=tmp_path)
    assert "SuperLU" not in output and float(re.search(r"difference.*: (.*)", output)[1]) < 1e-6


def test_bracket(tmp_path):
    output = output_of("bracket.py", "--size", "2", folder=tmp_path)
    assert "converged=True" in output and (tmp_path / "bracket.png").stat().st_size > 5000


def test_lightning_script(tmp_path):
    output = output_of("lightning_script.py", "--steps", "10", folder=tmp_path)
    assert "test/iterations" in output and "converged=True" in output


def test_inverse_problem(tmp_path):
    output = output_of("inverse_conductivity.py", "--size", "16", "--steps", "80", folder=tmp_path)
    assert float(output.split()[-1]) < 0.3 and (tmp_path / "conductivity.png").stat().st_size > 5000


def test_design_loop(tmp_path):
    steps = ["--first-steps", "3", "--later-steps", "1"]
    output = output_of("design_loop.py", "--size", "64", *steps, "--minutes", "0.02", folder=tmp_path)
    assert "On 1 held-out" in output and float(output.split()[-1]) > 0


@pytest.mark.parametrize(
    ("script", "sizes"), [("waveguide_3d.py", ["--length", "30", "--width", "22"]), ("stokes_flow.py", ["--size", "6"])]
)
def test_block_methods(script, sizes, tmp_path):
    output = output_of(script, *sizes, "--output", "plot.png", folder=tmp_path)
    assert "converged=True" in output and "SuperLU" not in output and (tmp_path / "plot.png").stat().st_size > 5000


def test_a_survey_on_dask_survives_the_loss_of_a_worker(tmp_path):
    output = output_of("dask_survey.py", "--size", "64", "--lose-a-worker", folder=tmp_path)
    assert 3 <= int(re.search(r"from (\d+) set-ups", output)[1]) <= 9 and float(output.split()[-1]) < 1e-4


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    """Runs a command of the unpacked wheel in a copy of the example's folder."""
    root = tmp_path_factory.mktemp("installed")
    subprocess.run([sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", root], cwd=ROOT, check=True)
    with zipfile.ZipFile(next(root.glob("*.whl"))) as wheel:
        wheel.extractall(root / "site")
    shutil.copytree(EXAMPLES / "own_parts", root / "mine", ignore=shutil.ignore_patterns("outputs"))
    environment = {**os.environ, "PYTHONPATH": str(root / "site"), "GLOO_SOCKET_IFNAME": loopback()}

    def run(*arguments):
        return subprocess.run([sys.executable, *arguments], cwd=root, env=environment, capture_output=True, text=True)

    assert run("-c", "import fns; print(fns.__file__)").stdout.startswith(str(root / "site"))
    return root, run


OWN = ["-m", "fns.commands.train", "--config-dir", "mine/conf"]
PARTS = ["equation=screened", "smoother=weighted_sweeps", *QUIET]


def test_own_parts_train_evaluate_and_solve(installed):
    root, run = installed
    trained = run(*OWN, *PARTS, "evaluation.enabled=true", "hydra.run.dir=run")
    assert trained.returncode == 0 and "smoother alone" in trained.stdout, trained.stderr
    assert json.loads((root / "run" / "weights.json").read_text())["model"]["corrector"]["form"] == "windows"

    evaluate = ["-m", "fns.commands.evaluate", "--config-dir", "mine/conf", "checkpoint=run/checkpoints/best.ckpt"]
    refused = run(*evaluate)
    assert "imports=[own_parts]" in refused.stderr and "damaged" not in refused.stderr
    assert run(*evaluate, "imports=[own_parts]", "evaluation.systems=1").returncode == 0

    solve = """
import sys, numpy, fns
sys.path.append("mine")
A = fns.Stencil({(0, 0): 4.1, (0, 1): -1, (0, -1): -1, (1, 0): -1, (-1, 0): -1}, (30, 20))
try:
    fns.Solver(A, model="run/checkpoints/best.ckpt")
except ValueError as error:
    print("own_parts" in str(error), "own_parts" in sys.modules)
import own_parts
print(fns.solve(A, numpy.ones(600), model="run/checkpoints/best.ckpt").method)
"""
    assert re.fullmatch(r"True False\n.*weighted_sweeps smoother.*\n", run("-c", solve).stdout)


@pytest.mark.parametrize("how", [["launcher=joblib", "seed=0,1"], ["trainer=ddp", "trainer.accelerator=cpu"]])
def test_own_parts_in_sweeps_and_ranks(installed, how):
    root, run = installed
    outcome = run(*OWN, "-m", *PARTS, *how, f"hydra.sweep.dir={how[0][:7]}")
    assert outcome.returncode == 0, outcome.stderr
    rows = list(csv.DictReader((root / how[0][:7] / "summary.csv").read_text().splitlines()))
    assert {row["status"] for row in rows} == {"finished"}


def test_own_preconditioner_is_picked_where_it_is_cheapest(tmp_path):
    output = output_of("own_preconditioner.py", "--size", "100", folder=tmp_path)
    assert re.search(r"with wires: .*iterations=1, .*method='wires", output) and "method='fast_" in output
    assert float(output.split()[-1]) < 1e-8
