"""What a run of the benchmark ran on: the commit, the versions and the machine."""

import datetime
import importlib.metadata
import platform
import re
from contextlib import suppress
from pathlib import Path
from typing import Any

import psutil
import torch

from fns import version
from fns.benchmark import hypre
from fns.benchmark.peers import missing_packages
from fns.checkout import current_commit
from fns.kernels import fft

_PACKAGES = ("torch", "numpy", "scipy", "numba", "ducc0", "pyamg", "pypardiso", "mkl", "scikit-fem")


def _found_in(path: str, pattern: str) -> str | None:
    with suppress(OSError):
        if found := re.search(pattern, Path(path).read_text()):
            return found[1]
    return None


def _versions() -> dict[str, str]:
    versions = {"fns": version.__version__, "Python": platform.python_version()}
    for package in _PACKAGES:
        with suppress(importlib.metadata.PackageNotFoundError):
            versions[package] = importlib.metadata.version(package)
    if release := _found_in(f"{hypre.HEADERS}/HYPRE_config.h", r'HYPRE_RELEASE_VERSION "(.*)"'):
        versions["hypre"] = release
    return versions


def provenance() -> dict[str, Any]:
    return {
        "date": datetime.date.today().isoformat(),
        "commit": current_commit(),
        "versions": _versions(),
        "platform": f"{platform.system()} {platform.machine()}",
        "processor": _found_in("/proc/cpuinfo", r"model name\s*: (.*)") or platform.processor(),
        "memory": psutil.virtual_memory().total,
        "threads": torch.get_num_threads(),
        "transforms": "scipy" if fft.ducc is None else "ducc0",
        "peers not installed": missing_packages() + ([hypre.NAME] if hypre.driver() is None else []),
    }
