"""`fns-evaluate` and `python evaluate.py`."""

import sys
from pathlib import Path

import hydra
from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig

from fns.commands import CONFIG_FOLDER
from fns.commands.config import resolve
from fns.errors import InputError, require
from fns.evaluation.report import Scoring, evaluate_checkpoint
from fns.formats.text import print_any_text
from fns.solver.model_files import find_model


@hydra.main(CONFIG_FOLDER, "evaluate", version_base="1.3")
def _job(config: DictConfig) -> None:
    try:
        settings = resolve(config)
        require(settings["checkpoint"], "say what to evaluate: checkpoint=outputs/<run>/checkpoints/best.ckpt")
        changes = {key: value for key, value in settings["equation"].items() if value is not None}
        folder = Path(HydraConfig.get().runtime.output_dir)
        evaluate_checkpoint(
            find_model(settings["checkpoint"]), Scoring.from_settings(settings["evaluation"]), folder, changes
        )
    except InputError as error:
        sys.exit(f"error: {error}")


def main() -> None:
    print_any_text()
    _job()


if __name__ == "__main__":
    main()
