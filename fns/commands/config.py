"""From a Hydra configuration to plain values, with the user's own modules imported."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, cast

from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from fns.commands import CONFIG_FOLDER
from fns.errors import InputError
from fns.user_modules import import_modules

_PARTS = ("equation", "smoother", "corrector")


def config_folders() -> list[Path]:
    """Return where Hydra looks for files, in order."""
    sources = HydraConfig.get().runtime.config_sources if HydraConfig.initialized() else []
    return [Path(source.path).resolve() for source in sources if source.schema == "file"] or [Path(CONFIG_FOLDER)]


def _apply_forwarded_keys(settings: dict[str, Any], recipe: dict[str, Any], overrides: Sequence[str]) -> None:
    """`recipe.steps` and its like set the key that they once fed, unless that key is on the command line."""
    given = {override.split("=")[0].lstrip("+") for override in overrides}
    targets = {"post_smooth": "post_smooth", "init_gain": "corrector.init_gain"}
    for key, value in recipe.items():
        group, _, name = targets.get(key, f"hparams.{key}").rpartition(".")
        block = settings[group] if group else settings
        if value is not None and name in block and f"{group}.{name}".lstrip(".") not in given:
            block[name] = value


def _own_classes(hparams: dict[str, Any]) -> list[str]:
    """Return the modules of the loss, the optimiser and the schedule.

    Hydra's `_target_` stands for a module and a name.
    """
    choices = [choice for key in ("loss", "optimizer", "schedule") if isinstance(choice := hparams.get(key), dict)]
    for choice in choices:
        if "_target_" in choice:
            choice["module"], _, choice["name"] = str(choice.pop("_target_")).rpartition(".")
    return [choice["module"] for choice in choices if choice.get("module")]


def resolve(config: DictConfig, overrides: Sequence[str] = ()) -> dict[str, Any]:
    try:
        settings = cast(dict[str, Any], OmegaConf.to_container(config, resolve=True, throw_on_missing=True))
    except OmegaConfBaseException as error:
        raise InputError(f"bad configuration: {error}") from error
    _apply_forwarded_keys(settings, settings.pop("recipe", {}), overrides)
    users_folders = [folder for folder in config_folders() if folder != Path(CONFIG_FOLDER).resolve()]
    # Kept in the settings, so that the ranks of a distributed run can import the same.
    settings["module_folders"] = [str(place) for folder in users_folders for place in (folder, folder.parent)]
    import_modules(settings["imports"], settings["module_folders"])
    settings["imports"] += [settings[part]["module"] for part in _PARTS if settings.get(part, {}).get("module")]
    settings["imports"] += _own_classes(settings.get("hparams", {}))
    import_modules(settings["imports"], settings["module_folders"])
    return settings
