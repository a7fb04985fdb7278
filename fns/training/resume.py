"""Where a run starts: from scratch, from another model's weights, or where it stopped."""

from pathlib import Path
from typing import Any

from fns.errors import require
from fns.formats.atomic import replacing
from fns.solver.model_files import find_model, load_model
from fns.training.settings import RUN_KEYS, Experiment, build_experiment, fit_to_one_grid, run_of


def last_checkpoint(path: str | Path) -> Path:
    path = Path(path).expanduser()
    return path / "checkpoints" / "last.ckpt" if path.is_dir() else path


def starting_point(settings: dict[str, Any], folder: Path, overrides: list[str]) -> tuple[Experiment, dict[str, Any]]:
    """The experiment with its starting weights, and the training state. Updates `settings` to what will run."""
    fit_to_one_grid(settings)
    source, state = None, {}
    if settings["resume"] is not None:
        source, contents = load_model(last_checkpoint(str(settings["resume"])))
        require("training" in contents, f"{settings['resume']} holds no training state; fine-tune it with init_from=")
        _adopt(settings, run_of(contents["run"]), overrides)
        state = contents["training"]
    elif settings["init_from"] is not None:
        source, _ = load_model(find_model(settings["init_from"]))
        settings.update({key: source.settings[key] for key in ("smoother", "corrector", "post_smooth")})

    # A requeued job comes back to its own folder.
    own = last_checkpoint(folder)
    if own.is_file() and not (settings["resume"] and own.samefile(last_checkpoint(str(settings["resume"])))):
        source, contents = load_model(own)
        require(
            "run" in contents and run_of(contents["run"]) == run_of(settings),
            f"{folder} already holds a run with other settings; choose another hydra.run.dir, or continue that run "
            f"with resume={folder}",
        )
        state = contents["training"]

    experiment = build_experiment(settings)
    if source is not None:
        experiment.model.load_state_dict(source.state_dict())
    return experiment, state


def _adopt(settings: dict[str, Any], stored: dict[str, Any], overrides: list[str]) -> None:
    """Take the stored run's settings; only `hparams.<key>` given on the command line may differ."""
    hparams = dict(stored["hparams"])
    for override in overrides:
        group, _, key = override.split("=")[0].lstrip("+~").partition(".")
        if group == "hparams" and key in hparams:
            hparams[key] = settings["hparams"][key]
        elif group in RUN_KEYS and group != "hparams":
            key = key or "name"
            asked, kept = (s[group].get(key) if isinstance(s[group], dict) else s[group] for s in (settings, stored))
            require(
                asked == kept, f"a resumed run keeps its {group}, so {override} cannot apply; use init_from= instead"
            )
    settings.update({key: stored[key] for key in RUN_KEYS}, hparams=hparams)


def carry_best_checkpoint(settings: dict[str, Any], folder: Path, state: dict[str, Any]) -> None:
    """A resumed run keeps its best checkpoint so far; without one, the next validation becomes the best."""
    target = folder / "checkpoints" / "best.ckpt"
    if settings["resume"] is not None and not target.exists():
        source = last_checkpoint(str(settings["resume"])).with_name("best.ckpt")
        if source.is_file():
            with replacing(target) as file:
                file.write(source.read_bytes())
    if not target.exists():
        state.pop("best", None)
