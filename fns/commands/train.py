"""`fns-train` and `python train.py`."""

import math
import sys
import traceback
from pathlib import Path
from typing import Any

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig

from fns.commands import CONFIG_FOLDER
from fns.commands.config import config_folders, resolve
from fns.commands.origins import origins
from fns.errors import InputError, require
from fns.formats.atomic import write_json
from fns.formats.text import print_any_text
from fns.runtime.threads import usable_cores
from fns.training.run import RESULT_FILE, train

_PLUMBING = ("launcher", "logger", "trainer", "evaluation")


def _describe_job(in_sweep: bool) -> dict[str, Any]:
    context = HydraConfig.get()
    overrides = list(context.overrides.task)
    parallel = context.launcher.get("n_jobs", 1) if in_sweep else 1
    return {
        "name": ",".join(override for override in overrides if not override.startswith(_PLUMBING)) or "default",
        "group": Path(context.sweep.dir).name if in_sweep else None,
        "overrides": overrides,
        "parallel_jobs": parallel if parallel > 0 else max(usable_cores() + 1 + parallel, 1),
    }


@hydra.main(CONFIG_FOLDER, "train", version_base="1.3")
def _job(config: DictConfig) -> float:
    print_any_text()
    in_sweep = HydraConfig.get().mode == RunMode.MULTIRUN
    folder, job = Path(HydraConfig.get().runtime.output_dir), _describe_job(in_sweep)
    try:
        context, settings = HydraConfig.get(), resolve(config, job["overrides"])
        if settings["explain"]:
            print(origins(settings, config_folders(), context.runtime.choices, job["overrides"]).text())
            return math.nan
        require(
            in_sweep or "SlurmLauncher" not in context.launcher.get("_target_", ""),
            "a job goes to Slurm only with -m (--multirun); without it, this machine would train",
        )
        return train(settings, folder, job)
    except Exception as error:
        if not in_sweep:
            if isinstance(error, InputError):
                sys.exit(f"error: {error}")
            raise
        # The other jobs go on, and the summary sets the exit code.
        print(f"error: {error}" if isinstance(error, InputError) else traceback.format_exc(), file=sys.stderr)
        outcome = {"status": f"failed: {error}", "expected": isinstance(error, InputError)}
        write_json(folder / RESULT_FILE, {"name": job["name"], **outcome})
        return math.inf


def main() -> None:
    print_any_text()
    _job()


if __name__ == "__main__":
    main()
