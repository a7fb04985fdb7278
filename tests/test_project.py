"""The docs' examples, the wheel, and the direction of imports."""

import ast
import doctest
import os
import re
import shlex
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest
from runs import ROOT

import fns
import fns.training
from fns import registry
from fns.commands.solve import main
from fns.models.files import SHIPPED

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
LAYERS = [
    {"errors", "version", "checkout"},
    {"runtime"},
    {"kernels", "registry", "user_modules"},
    {"operators", "transforms"},
    {"structure"},
    {"preconditioners"},
    {"smoothers", "correctors", "equations", "lfa", "formats", "models"},
    {"solver"},
    {"training", "evaluation", "petsc"},
    {"gallery"},
    {"benchmark"},
    {"commands"},
]


@pytest.mark.parametrize(
    "page", [page for page in PAGES if "```python" in page.read_text()], ids=lambda page: page.name
)
def test_python_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(registry, "_registered", dict(registry._registered))
    names = {"__name__": page.stem}
    for block in re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL):
        exec(block, names)
    assert all(value.converged for value in names.values() if hasattr(value, "converged")) and len(names) > 1


def test_solve_command_examples_run(tmp_path, monkeypatch):
    (tmp_path / "data").symlink_to(ROOT / "data")
    monkeypatch.chdir(tmp_path)
    examples = [line for page in PAGES for line in re.findall(r"^fns-solve (data/.*)$", page.read_text(), re.MULTILINE)]
    assert examples and all(main(shlex.split(example, comments=True)) == 0 for example in examples)


def test_the_tutorials_commands_run(tmp_path):
    for name in ("examples", "train.py", "evaluate.py"):
        (tmp_path / name).symlink_to(ROOT / name)
    commands = re.findall(r"```sh\n(.*)\n```", (ROOT / "docs" / "tutorial.md").read_text())
    said = ""
    for program, *arguments in map(shlex.split, commands):
        done = subprocess.run([Path(sys.executable).with_name(program), *arguments], cwd=tmp_path, capture_output=True)
        assert done.returncode == 0, done.stderr.decode()
        said += done.stdout.decode()
    steps = [
        "not the paper's network",
        "is the paper's network",
        "Splits",
        "Means over seeds",
        "small_conv_net #2",
        "Comparison",
    ]
    assert re.search(".*".join(steps), said, re.DOTALL)


PUBLIC = [getattr(package, name) for package in (fns, fns.training) for name in package.__all__]


@pytest.mark.parametrize("public", [own for own in PUBLIC if callable(own)], ids=lambda own: own.__name__)
def test_public_names_have_an_example_that_runs_and_are_in_the_reference(public, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(registry, "_registered", dict(registry._registered))
    names = dict(vars(sys.modules[public.__module__]))
    example = doctest.DocTestParser().get_doctest(public.__doc__, names, public.__name__, None, 0)
    outcome = doctest.DocTestRunner().run(example)
    assert outcome.attempted and not outcome.failed
    assert re.search(rf"^::: fns(.training)?.{public.__name__}$", (ROOT / "docs" / "api.md").read_text(), re.MULTILINE)


def test_links_lead_somewhere():
    links = [(page, target) for page in PAGES for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text())]
    assert links and not [target for page, target in links if not (page.parent / target).exists()]


def test_no_table_has_more_than_eight_columns():
    rules = [rule for page in PAGES for rule in re.findall(r"^\|(?: ?-+ ?\|)+$", page.read_text(), re.MULTILINE)]
    assert rules and max(rule.count("|") - 1 for rule in rules) <= 8


def test_imports_point_down():
    level = {name: index for index, names in enumerate(LAYERS) for name in names} | {"__init__": len(LAYERS)}
    for path in (ROOT / "fns").rglob("*.py"):
        package = path.relative_to(ROOT / "fns").parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.split(".")[0] == "fns":
                used = node.module.split(".")[1:2] or [alias.name for alias in node.names]
                assert all(level[name] <= level[package] for name in used), path


def test_wheel_carries_its_configuration_and_weights(tmp_path):
    subprocess.run([sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path], cwd=ROOT, check=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(tmp_path / "site")
    code = "import fns.commands.train as t; print(t.CONFIG_FOLDER); t.main()"
    arguments = ["hparams=smoke", "logger=none", "init_from=diffusion_2d", "equation=diffusion_random", "--cfg", "job"]
    environment = {**os.environ, "PYTHONPATH": str(tmp_path / "site")}
    output = subprocess.check_output([sys.executable, "-c", code, *arguments], cwd=tmp_path, env=environment, text=True)
    assert output.startswith(str(tmp_path / "site" / "fns" / "conf")) and "diffusion_random" in output
    assert len(list((tmp_path / "site").glob("fns/solver/weights/*.json"))) == len(list(SHIPPED.glob("*.json")))
    assert (tmp_path / "site" / "fns" / "benchmark" / "hypre_driver.c").exists()
