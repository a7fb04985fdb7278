"""From a Hydra configuration to plain values."""

from typing import Any, cast

from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from fns.errors import InputError


def resolve(config: DictConfig) -> dict[str, Any]:
    try:
        settings = cast(dict[str, Any], OmegaConf.to_container(config, resolve=True, throw_on_missing=True))
    except OmegaConfBaseException as error:
        raise InputError(f"bad configuration: {error}") from error
    settings.pop("recipe", None)
    return settings
