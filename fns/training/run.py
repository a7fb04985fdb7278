"""One training job from start to end: check, fit, test, report."""

import json
import sys
import uuid
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

from fns.errors import InputError
from fns.evaluation.report import Scoring, evaluate_checkpoints
from fns.evaluation.scores import scalar_scores
from fns.formats.atomic import write_json
from fns.formats.run_log import RunLog
from fns.formats.text import print_any_text
from fns.models.files import export_weights, load_model
from fns.training import ranks
from fns.training.data import rounded_up
from fns.training.fit import fit
from fns.training.metric import some_converged
from fns.training.narration import History, introduction
from fns.training.objective import name_of
from fns.training.resources import check_trainer, own_gpus, settle_devices, torch_settings
from fns.training.resume import carry_best_checkpoint, starting_point
from fns.training.tracking import Tracker, check_logger
from fns.user_modules import import_modules

RESULT_FILE = "result.json"


def _suit_batch_to_ranks(settings: dict[str, Any], overrides: list[str]) -> None:
    """Round a default batch size up to a multiple of the ranks. One from the command line stays as it is."""
    is_given = any(override.split("=")[0].endswith(".batch_size") for override in overrides)
    if not is_given and isinstance(size := settings["hparams"].get("batch_size"), int):
        settings["hparams"]["batch_size"] = rounded_up(size, ranks.world_size(settings["trainer"]))


def train(settings: dict[str, Any], folder: Path, job: dict[str, Any]) -> float:
    """Train in `folder` and return the best validation metric.

    `job` has the run's "name", its sweep's "group", its "overrides" and the number of "parallel_jobs".
    """
    settle_devices(settings["trainer"], job["parallel_jobs"])
    ranks.agree_with_launcher(settings["trainer"])
    _suit_batch_to_ranks(settings, job["overrides"])
    start = starting_point(settings, folder, job["overrides"])
    options = settings["trainer"]
    check_trainer(options, start.experiment.hparams.batch_size)
    check_logger(settings["logger"])
    scoring = Scoring.from_settings(settings["evaluation"], "cpu" if options["accelerator"] == "cpu" else "cuda")
    best, log = folder / "checkpoints" / "best.ckpt", RunLog(folder / "train.log")
    rank = ranks.external_rank()
    with ExitStack() as stack:
        if rank is None:
            stack.enter_context(own_gpus(options, folder.parent, job["parallel_jobs"]))
        if rank is None and ranks.world_size(options) > 1:
            ranks.launch(settings, folder, job)
            return load_model(best)[1]["training"]["best"] if best.exists() else float("inf")

        stack.enter_context(torch_settings(options, job["parallel_jobs"]))
        if rank:
            fit(start, settings, folder, loggers=[])
            return float("inf")

        carry_best_checkpoint(settings, folder, start.state)
        resumed = "wandb_id" in start.state
        tracker = Tracker(settings, folder, job, start.state.setdefault("wandb_id", uuid.uuid4().hex[:12]), resumed)
        stack.push(lambda error, *_: tracker.finish(failed=error is not None))
        log.say(introduction(start, options, tracker.destination))
        history = History(log)
        try:
            fit(start, settings, folder, tracker.loggers, history)
        finally:
            history.plot(folder / "loss.png", name_of(start.experiment.hparams.loss))
        model, contents = load_model(best)
        metric = contents["training"]["best"]
        export_weights(folder / "weights.json", model, contents["run"])
        result = {"name": job["name"], "status": "finished", "val/iterations": metric}
        write_json(folder / RESULT_FILE, result)
        if isinstance(options["devices"], list) and scoring.limits.device == "cuda":
            scoring = replace(scoring, limits=replace(scoring.limits, device=f"cuda:{options['devices'][0]}"))
        rows, images = (
            evaluate_checkpoints([best], scoring, folder / "evaluation", log) if scoring.enabled else ([], {})
        )
        write_json(folder / RESULT_FILE, result | scalar_scores(rows))
        tracker.log_results(rows, images, best)
    outcome = f"{metric:.3g} iterations"
    if not some_converged(metric):
        outcome = "no system converged. Lower hparams.learning_rate, train for longer, or choose another smoother"
    log.say(f"Validation: {outcome}\nCheckpoint: {best}\nRun folder: {folder}")
    return metric


if __name__ == "__main__":  # one rank, started by `ranks.launch`
    rank_settings, rank_folder, rank_job = json.loads(sys.argv[1])
    print_any_text()
    try:
        import_modules(rank_settings["imports"], rank_settings["module_folders"])
        train(rank_settings, Path(rank_folder), rank_job)
    except InputError as refusal:
        sys.exit(f"error: {refusal}")
