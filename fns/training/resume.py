"""Where a run starts: from scratch, from another model's weights, or where it stopped."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from fns.errors import require
from fns.formats.atomic import replacing
from fns.models.files import find_model, load_model, read_model_file, take_precision
from fns.training.resources import TRAINER_RUN_KEYS
from fns.training.settings import RUN_KEYS, Experiment, build_experiment, run_of


def last_checkpoint(path: str | Path) -> Path:
    path = Path(path).expanduser()
    return path / "checkpoints" / "last.ckpt" if path.is_dir() else path


@dataclass(frozen=True)
class Start:
    """Where a run starts.

    `checkpoint` and its `state` continue a run; without them, `experiment.model` has the first weights.
    """

    experiment: Experiment
    checkpoint: Path | None
    state: dict[str, Any]


def starting_point(settings: dict[str, Any], folder: Path, overrides: list[str]) -> Start:
    """Also updates `settings` to what will run."""
    source, checkpoint, state = None, None, {}
    if settings["resume"] is not None:
        source, contents = load_model(checkpoint := last_checkpoint(str(settings["resume"])))
        resumable = "training" in contents and "run" in contents
        require(resumable, f"{settings['resume']} holds no training state; fine-tune it with init_from=")
        _adopt(settings, contents["run"], overrides)
        state = contents["training"]
    elif settings["init_from"] is not None:
        source, _ = load_model(find_model(settings["init_from"]))
        settings.update({key: source.settings[key] for key in ("smoother", "corrector", "post_smooth")})
    # A requeued job comes back to its own folder.
    latest = last_checkpoint(folder)
    if latest.is_file() and settings["corrector"].get("form") == "auto":
        # The run keeps the form that "auto" stood for when it began.
        began_with = read_model_file(latest)["model"]["corrector"]
        if began_with.get("form") == "waves":
            settings["corrector"]["form"] = "waves"
    experiment = build_experiment(settings)

    if latest.is_file() and not (checkpoint and latest.samefile(checkpoint)):
        source, contents = load_model(checkpoint := latest)
        require(
            "run" in contents and run_of(contents["run"]) == run_of(settings),
            f"{folder} already holds a run with other settings; choose another hydra.run.dir, or continue that run "
            f"with resume={folder}",
        )
        state = contents["training"]
    if source is not None:
        take_precision(experiment.model, source.state_dict())
        experiment.model.load_state_dict(source.state_dict())
    return Start(experiment, checkpoint, state)


def _adopt(settings: dict[str, Any], stored: dict[str, Any], overrides: list[str]) -> None:
    """Take the stored run's settings; only `hparams.<key>` given on the command line may differ."""
    whole = run_of(stored)
    hparams = whole["hparams"]
    for override in overrides:
        group, _, key = override.split("=")[0].lstrip("+~").partition(".")
        if group == "hparams" and (key := key.partition(".")[0]) in hparams:
            hparams[key] = settings["hparams"][key]
        elif group in RUN_KEYS and group != "hparams":
            key = key or "name"
            asked, kept = (s[group].get(key) if isinstance(s[group], dict) else s[group] for s in (settings, whole))
            require(
                asked == kept, f"a resumed run keeps its {group}, so {override} cannot apply; use init_from= instead"
            )
    settings.update({key: stored[key] for key in RUN_KEYS}, hparams=hparams)
    kept = {key: value for key, value in stored.get("trainer", {}).items() if key in TRAINER_RUN_KEYS}
    settings["trainer"] = kept | settings["trainer"]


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
