"""Checkpoints (tensors and plain values, read with `weights_only=True`) and the package's own weights (JSON)."""

import functools
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch

from fns.errors import InputError, require
from fns.formats.atomic import replacing, write_text
from fns.registry import Unregistered
from fns.solver.model import Model
from fns.version import __version__

FORMAT = "fns-model"
FORMAT_VERSION = 5
SHIPPED = Path(__file__).parent / "weights"


def model_contents(model: Model) -> dict[str, Any]:
    return {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "written_by": __version__,
        "model": model.settings,
        "weights": {name: tensor.detach().cpu() for name, tensor in model.state_dict().items()},
    }


def write_checkpoint(path: Path, contents: Mapping[str, Any]) -> None:
    with replacing(path) as file:
        torch.save(contents, file)


def export_weights(path: Path, model: Model, run: Mapping[str, Any]) -> None:
    """Write the model and the settings that trained it as JSON, the form in which the package ships weights."""
    contents = model_contents(model)
    # Nine digits give back every single-precision number.
    shorten = np.vectorize(lambda value: float(f"{value:.9g}"), [float])
    contents["weights"] = {name: shorten(tensor.numpy()).tolist() for name, tensor in contents["weights"].items()}
    write_text(path, json.dumps({**contents, "run": run}) + "\n")


def load_model(path: str | Path) -> tuple[Model, dict[str, Any]]:
    """The model in a checkpoint or weights file, and the file's whole contents."""
    path = Path(path).expanduser()
    remedy = "give a file that training wrote, such as outputs/<run>/checkpoints/best.ckpt"
    require(path.is_file(), f"there is no checkpoint file at {path}; {remedy}")
    try:
        if path.suffix == ".json":
            contents = json.loads(path.read_bytes())
        else:
            contents = torch.load(path, map_location="cpu", weights_only=True)
    except Exception as error:  # a damaged archive can fail in any number of ways
        raise InputError(f"{path} is truncated, damaged or not an fns checkpoint; {remedy}") from error
    is_ours = isinstance(contents, dict) and contents.get("format") == FORMAT
    require(is_ours, f"{path} is not an fns checkpoint; {remedy}")
    require(
        contents.get("format_version") in range(1, FORMAT_VERSION + 1),
        f"{path} has format version {contents.get('format_version')!r}, and this release reads versions 1 to "
        f"{FORMAT_VERSION}; upgrade fns",
    )
    try:
        model = Model(**contents["model"])
        model.load_state_dict({name: torch.as_tensor(values) for name, values in contents["weights"].items()})
    except Unregistered as error:
        raise InputError(f"{path}: {error}") from error
    except (AttributeError, KeyError, RuntimeError, TypeError, ValueError) as error:
        raise InputError(f"{path} is damaged: its weights do not fit its settings ({error}); {remedy}") from error
    finite = all(parameter.isfinite().all() for parameter in model.parameters())
    require(finite, f"{path} holds weights that are not finite; {remedy}")
    return model, contents


def find_model(name: str) -> Path:
    """The file of the shipped model of that name, or else `name` as a path."""
    shipped = {file.stem: file for file in SHIPPED.glob("*.json")}
    return shipped.get(str(name), Path(str(name)))


@functools.cache
def shipped_model(name: str) -> Model:
    return load_model(SHIPPED / f"{name}.json")[0]
