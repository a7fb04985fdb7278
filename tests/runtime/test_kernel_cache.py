"""The cache of compiled kernels never serves an old kernel, and never fails a solve."""

import os
import shutil
import subprocess
import sys

import numba
import pytest
from runs import ROOT

from fns.runtime import cache


def double(x):
    return 2 * x


@pytest.fixture
def folders(tmp_path, monkeypatch):
    found = [tmp_path / "first" / "kernels", tmp_path / "second" / "kernels"]
    monkeypatch.setattr(cache, "_folders", lambda: found)
    return found


def comes_from_disk(value):
    kernel = cache.cached(numba.njit(double))
    assert kernel(value) == 2 * value
    return bool(kernel.stats.cache_hits)


def test_each_signature_is_compiled_once(folders):
    assert [comes_from_disk(value) for value in (1, 1.5, 2, 2.5)] == [False, False, True, True]


def test_a_damaged_file_is_replaced(folders):
    comes_from_disk(1)
    (path,) = folders[0].iterdir()
    path.write_bytes(path.read_bytes()[:-100])
    assert [comes_from_disk(1), comes_from_disk(1)] == [False, True]


def test_folders_that_cannot_be_written_are_passed_over(folders):
    folders[0].parent.write_text("a file is in the way")
    assert [comes_from_disk(1), comes_from_disk(1)] == [False, True]
    shutil.rmtree(folders[1])
    folders[1].write_text("here too")
    assert [comes_from_disk(1), comes_from_disk(1)] == [False, False]


def test_the_cache_of_another_installation_stays(folders):
    (other := folders[0].with_name("kernels-" + "0" * 16)).mkdir(parents=True)
    os.utime(other, (0, 0))
    assert not comes_from_disk(1) and other.is_dir()


def test_a_change_to_any_file_with_a_kernel_changes_the_folder(tmp_path):
    package = shutil.copytree(ROOT / "fns", tmp_path / "fns", ignore=shutil.ignore_patterns("__pycache__", "*.json"))
    paths = [path for path in package.rglob("*.py") if "@jit" in path.read_text() or "njit" in path.read_text()]
    digests = {cache.sources_digest(package)}
    for path in paths:
        path.write_text(path.read_text() + "\n")
        digests.add(cache.sources_digest(package))
    assert len(digests) == len(paths) + 1 > 20


def test_compiling_is_announced_once_and_not_after_fns_compile(tmp_path):
    def run(cache_folder, *arguments):
        command, environment = [sys.executable, *arguments], {**os.environ, "NUMBA_CACHE_DIR": str(cache_folder)}
        return subprocess.run(command, env=environment, capture_output=True, text=True, check=True)

    solve = "import fns; fns.solve(fns.Stencil({-1: -1, 0: 2.1, 1: -1}, (30_000,)).tocsr(), [1] * 30_000)"
    assert run(tmp_path / "plain", "-c", solve).stderr.count("fns-compile") == 1
    compiled = tmp_path / "compiled"
    said = run(compiled, "-m", "fns.commands.compile", "--jobs", "1", "--only", "one dimension").stdout
    assert "kernels are in" in said and not run(compiled, "-c", solve).stderr
