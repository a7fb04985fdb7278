"""Weights & Biases and CSV logging. Everything of value is on disk before the service is asked for anything."""

import netrc
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from lightning.pytorch.loggers import CSVLogger, Logger, WandbLogger

from fns.checkout import current_commit
from fns.errors import require
from fns.evaluation.scores import scalar_scores
from fns.registry import require_choice, require_number

_KEY = "WANDB_API_KEY"


def _wandb_settings() -> Any:
    """Return what `wandb offline`, `wandb login --host` and the environment have set.

    The key is checked when it is used.
    """
    import wandb

    settings = wandb.Settings(quiet=True)
    settings.update_from_system_settings()
    settings.update_from_env_vars({name: value for name, value in os.environ.items() if name != _KEY})
    return settings


def _has_netrc_key(url: str) -> bool:
    """Return whether `wandb login` has stored a key, which may still be malformed."""
    names = [os.environ["NETRC"]] if os.environ.get("NETRC") else ["~/.netrc", "~/_netrc"]
    try:
        logins = netrc.netrc(next(path for name in names if (path := Path(name).expanduser()).exists())).hosts
    except (StopIteration, OSError, UnicodeError, netrc.NetrcParseError):
        return False
    return any(host in logins for host in (urlsplit(url).netloc, "api.wandb.ai"))


def is_logged_in() -> bool:
    settings = _wandb_settings()
    return bool(os.environ.get(_KEY) or settings.identity_token_file or _has_netrc_key(settings.base_url))


def choose_mode(requested: str) -> str:
    require_choice("logger.mode", requested, ("auto", "online", "offline"))
    if requested == "auto" and (preset := _wandb_settings().mode) in ("offline", "dryrun", "disabled"):
        return "disabled" if preset == "disabled" else "offline"
    if requested == "online" and not is_logged_in():
        print("Not logged in to W&B (run `wandb login`), so this run is logged offline.")
    return "online" if requested != "offline" and is_logged_in() else "offline"


@contextmanager
def _without_key() -> Iterator[None]:
    """An offline run needs no key, but W&B would refuse to start one beside a malformed key."""
    hidden = {_KEY: os.environ.pop(_KEY)} if _KEY in os.environ else {}
    try:
        yield
    finally:
        os.environ.update(hidden)


class _SteppedWandbLogger(WandbLogger):
    """A logger whose step follows the optimiser's. W&B's own count starts at zero in a resumed offline run."""

    def log_metrics(self, metrics: Mapping[str, float], step: int | None = None) -> None:
        run, step = self.experiment, int(step or 0)
        # After a crash, the service has steps beyond the checkpoint's, and would drop these.
        run.log({**metrics, "trainer/global_step": step}, step=max(step, run.starting_step))


_OWN_KEYS = ("csv", "wandb", "mode", "project", "entity", "timeout")
_PASSED_ON = ("tags", "notes", "name", "group", "job_type")


def check_logger(options: dict[str, Any]) -> None:
    for key, value in options.items():
        require(
            key in _OWN_KEYS + _PASSED_ON,
            f"logger.{key} would have no effect; the keys are {', '.join(_OWN_KEYS + _PASSED_ON)}",
        )
        require(key in _OWN_KEYS or options["wandb"], f"logger.{key} is for W&B, which is off; use logger=wandb")
        require(key != "tags" or isinstance(value, list), f"logger.tags is a list, like [a,b]; got {value!r}")


class Tracker:
    """The loggers of one run. `job` holds its name and its sweep's group."""

    def __init__(self, settings: dict[str, Any], folder: Path, job: dict[str, Any], run_id: str, resumed: bool) -> None:
        options = settings["logger"]
        self.loggers: list[Logger] = []
        self._run: Any = None
        if options["csv"]:
            # A new version for each start, because the logger would erase the metrics of the one before.
            self.loggers.append(CSVLogger(folder, name="csv"))
        if options["wandb"]:
            self._run = self._start(options, settings, folder, job, run_id, resumed)
            self.loggers.append(_SteppedWandbLogger(experiment=self._run, save_dir=folder))

    @staticmethod
    def _start(
        options: dict[str, Any], settings: dict[str, Any], folder: Path, job: dict[str, Any], run_id: str, resumed: bool
    ) -> Any:
        require_number("logger.timeout", options["timeout"], 0, 1e6)
        os.environ.setdefault("WANDB_ERROR_REPORTING", "false")
        import wandb

        labels: dict[str, Any] = {"name": job["name"], "group": job["group"]}
        labels |= {key: str(options[key]) for key in _PASSED_ON if options.get(key) is not None}
        labels["tags"] = [str(tag) for tag in options.get("tags", [])] or None

        def start(mode: Any) -> Any:
            return wandb.init(
                mode=mode,
                id=run_id,
                resume="allow" if mode == "online" or resumed else None,
                project=options["project"],
                entity=options["entity"],
                **labels,
                dir=folder,
                config={**settings, "git_commit": current_commit()},
                settings=wandb.Settings(
                    init_timeout=options["timeout"] if mode == "online" else 90,
                    finish_timeout=3 * options["timeout"] if mode == "online" else 0,
                    resumed=resumed and mode != "online",  # online, the service says so
                    quiet=True,
                    silent=mode != "online",
                    console="off",
                ),
            )

        # A service inherited from a parent process would outlive a crash, and keep the run's id locked.
        os.environ.pop("WANDB_SERVICE", None)
        mode = choose_mode(options["mode"])
        if mode == "online":
            try:
                return start(mode)
            except wandb.errors.Error as error:
                is_refused = isinstance(error, wandb.errors.AuthenticationError | wandb.errors.UsageError)
                cause = "refused the key or the settings" if is_refused else "is not reachable"
                print(f"W&B {cause} ({type(error).__name__}). Logging offline; upload later with `wandb sync`.")
                wandb.teardown()
                mode = "offline"
        with _without_key():
            return start(mode)

    @property
    def destination(self) -> str:
        if self._run is None or self._run.disabled:
            return "off"
        return f"offline, in {Path(self._run.dir).parent}" if self._run.offline else str(self._run.url)

    def log_table(self, rows: list[dict[str, Any]], images: dict[str, Path], **scores: float) -> None:
        if self._run is None:
            return
        import wandb

        media: dict[str, Any] = {f"test/{name}": wandb.Image(str(path)) for name, path in images.items()}
        if rows:
            media["test/table"] = wandb.Table(columns=list(rows[0]), data=[list(row.values()) for row in rows])
        self._run.log(media | scores)

    def log_results(self, rows: list[dict[str, Any]], images: dict[str, Path], checkpoint: Path) -> None:
        if self._run is None:
            return
        import wandb

        self.log_table(rows, images, **scalar_scores(rows))
        artifact = wandb.Artifact(f"model-{self._run.id}", type="model")
        artifact.add_file(str(checkpoint))
        self._run.log_artifact(artifact, aliases=["best"])

    def finish(self, failed: bool) -> None:
        # Without this, the next job of a sweep would write into the same W&B run.
        if self._run is not None:
            import wandb

            self._run.finish(exit_code=int(failed))
            wandb.teardown()
