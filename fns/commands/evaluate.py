"""`fns-evaluate` and `python evaluate.py`."""

import re
import sys
import uuid
from pathlib import Path
from typing import Any

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException
from omegaconf import DictConfig

from fns.commands import CONFIG_FOLDER
from fns.commands.config import resolve
from fns.errors import InputError, require
from fns.evaluation.comparison import compare
from fns.evaluation.report import Scoring, evaluate_checkpoints
from fns.formats.run_log import RunLog
from fns.formats.text import print_any_text
from fns.models.files import find_models


def _equation_of(choice: str) -> dict[str, Any]:
    """Return the settings that `train.py equation=<choice>` would give."""
    try:
        return resolve(hydra.compose("train", [f"equation={choice}"]))["equation"]
    except HydraException as error:
        raise InputError(f"there is no equation={choice}; the choices are the files in conf/equation") from error


def _compare(
    sweeps: list[Path], scoring: Scoring, changes: dict[str, Any], settings: dict[str, Any], folder: Path
) -> None:
    # Imported here, because Lightning takes seconds to load and no other evaluation needs it.
    from fns.training.sweep import jobs_under
    from fns.training.tracking import Tracker, check_logger

    check_logger(settings["logger"])
    jobs = [job for sweep in sweeps for job in jobs_under(sweep)]
    rows, images = compare(jobs, scoring.limits, changes, folder, RunLog(folder / "evaluate.log"))
    tracker = Tracker(settings, folder, {"name": "comparison", "group": sweeps[0].name}, uuid.uuid4().hex[:12], False)
    try:
        tracker.log_table(rows, images)
    finally:
        tracker.finish(failed=False)


@hydra.main(CONFIG_FOLDER, "evaluate", version_base="1.3")
def _job(config: DictConfig) -> None:
    try:
        settings = resolve(config)
        require(settings["checkpoint"], "say what to evaluate: checkpoint=outputs/<date>/<time>, or a list of such")
        given = settings["checkpoint"] if isinstance(settings["checkpoint"], list) else [settings["checkpoint"]]
        changes = {key: value for key, value in settings["equation"].items() if value is not None}
        chosen = settings["equation_choice"] and _equation_of(settings["equation_choice"])
        folder = Path(HydraConfig.get().runtime.output_dir)
        scoring = Scoring.from_settings(settings["evaluation"])
        if settings["compare"]:
            require(not chosen, "compare=true tests each job on its own equation; leave out equation=")
            _compare([Path(str(name)).expanduser() for name in given], scoring, changes, settings, folder)
            return
        checkpoints = [path for name in given for path in find_models(str(name))]
        evaluate_checkpoints(checkpoints, scoring, folder, RunLog(folder / "evaluate.log"), chosen, changes)
    except InputError as error:
        sys.exit(f"error: {error}")


def main() -> None:
    print_any_text()
    # As a config group, `equation` would bring along its smoother and hyperparameters, which have no place here.
    given, sys.argv = sys.argv, [re.sub("^equation=(?!{)", "equation_choice=", argument) for argument in sys.argv]
    try:
        _job()
    finally:
        sys.argv = given


if __name__ == "__main__":
    main()
