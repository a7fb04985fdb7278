"""The docs' examples, the wheel, and the direction of imports."""

import ast
import os
import re
import shlex
import subprocess
import sys
import zipfile

import pytest
from runs import ROOT

from fns.commands.solve import main
from fns.models.files import SHIPPED

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
LAYERS = [
    {"errors", "version", "registry", "user_modules", "concurrency", "memory"},
    {"kernels"},
    {"operators", "transforms"},
    {"reading"},
    {"smoothers", "correctors", "equations", "lfa", "formats", "models", "preconditioners"},
    {"solver"},
    {"training", "evaluation"},
    {"commands"},
]


@pytest.mark.parametrize(
    "page", [page for page in PAGES if "```python" in page.read_text()], ids=lambda page: page.name
)
def test_python_examples_run(page):
    names = {}
    for block in re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL):
        exec(block, names)
    assert all(value.converged for value in names.values() if hasattr(value, "converged")) and len(names) > 1


def test_solve_command_examples_run(tmp_path, monkeypatch):
    (tmp_path / "data").symlink_to(ROOT / "data")
    monkeypatch.chdir(tmp_path)
    examples = [line for page in PAGES for line in re.findall(r"^fns-solve (data/.*)$", page.read_text(), re.MULTILINE)]
    assert examples and all(main(shlex.split(example, comments=True)) == 0 for example in examples)


def test_links_lead_somewhere():
    links = [(page, target) for page in PAGES for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text())]
    assert links and not [target for page, target in links if not (page.parent / target).exists()]


def test_no_table_has_more_than_eight_columns():
    rules = [rule for page in PAGES for rule in re.findall(r"^\|(?: ?-+ ?\|)+$", page.read_text(), re.MULTILINE)]
    assert rules and max(rule.count("|") - 1 for rule in rules) <= 8


def test_imports_point_down():
    level = {name: index for index, names in enumerate(LAYERS) for name in names}
    for path in (ROOT / "fns").rglob("*.py"):
        own = path.relative_to(ROOT / "fns").parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text())):
            if own in level and isinstance(node, ast.ImportFrom) and node.module.split(".")[0] == "fns":
                used = node.module.split(".")[1:2] or [alias.name for alias in node.names]
                assert all(level[name] <= level[own] for name in used), path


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
    assert (tmp_path / "site" / "fns" / "evaluation" / "benchmark" / "hypre_driver.c").exists()
