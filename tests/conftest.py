import gc
import os
from pathlib import Path

# Parallel test workers get one thread each, and nothing may reach the W&B service.
os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", WANDB_MODE="offline", WANDB_ERROR_REPORTING="false")
os.environ.pop("WANDB_API_KEY", None)

import pytest
import torch
from hypothesis import settings

from fns.runtime import threads

# Imports and compiling make many objects, and are quicker if garbage is collected less often.
gc.set_threshold(100_000)
_PATHS = str(Path(__file__).with_name("startup")), os.environ.get("PYTHONPATH")
os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, _PATHS))

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.fixture
def use_threads(monkeypatch):
    """Sets the number of threads, on a machine that seems to have cores for them all."""
    before = torch.get_num_threads()
    monkeypatch.setattr(threads, "usable_cores", lambda: 64)
    yield torch.set_num_threads
    torch.set_num_threads(before)


@pytest.fixture
def two_threads(use_threads):
    use_threads(2)
