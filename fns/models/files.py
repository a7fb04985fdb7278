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
from fns.models.adapters import set_types
from fns.models.model import Model
from fns.registry import Unregistered
from fns.version import __version__

FORMAT = "fns-model"
FORMAT_VERSION = 6
_REMEDY = "give a file that training wrote, such as outputs/<run>/checkpoints/best.ckpt"
_MISFITS = (AttributeError, KeyError, RuntimeError, TypeError, ValueError)
SHIPPED = Path(__file__).parents[1] / "solver" / "weights"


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


def _as_json(tensor: torch.Tensor) -> Any:
    """Nested lists for single precision, and otherwise flat ones with the type and the shape."""
    if tensor.dtype == torch.float32 and tensor.numel():
        # Nine digits give back every single-precision number.
        return np.vectorize(lambda value: float(f"{value:.9g}"), [float])(tensor.numpy()).tolist()
    parts = torch.view_as_real(tensor.resolve_conj()) if tensor.is_complex() else tensor
    return {
        "dtype": str(tensor.dtype).removeprefix("torch."),
        "shape": [*tensor.shape],
        "values": parts.flatten().tolist(),
    }


def _as_tensor(stored: Any) -> torch.Tensor:
    if not isinstance(stored, dict):
        return stored if isinstance(stored, torch.Tensor) else torch.tensor(stored, dtype=torch.float32)
    dtype = {str(kind): kind for kind in vars(torch).values() if isinstance(kind, torch.dtype)}[
        f"torch.{stored['dtype']}"
    ]
    return torch.tensor(stored["values"], dtype=dtype.to_real()).view(dtype).reshape(stored["shape"])


def export_weights(path: Path, model: Model, run: Mapping[str, Any]) -> None:
    """Write the model and the settings that trained it as JSON, the form in which the package ships weights."""
    contents = model_contents(model)
    contents["weights"] = {name: _as_json(tensor) for name, tensor in contents["weights"].items()}
    write_text(path, json.dumps({**contents, "run": run}) + "\n")


def take_precision(model: Model, weights: Mapping[str, torch.Tensor]) -> None:
    """Give the model's tensors the precision of these, so that loading them loses no digit."""
    set_types(model, lambda name, current: weights[name].dtype if name in weights else current)


def read_model_file(path: str | Path) -> dict[str, Any]:
    """Return the checked contents of a checkpoint or weights file, with the weights as tensors."""
    path = Path(path).expanduser()
    require(path.is_file(), f"there is no checkpoint file at {path}; {_REMEDY}")
    try:
        if path.suffix == ".json":
            contents = json.loads(path.read_bytes())
        else:
            contents = torch.load(path, map_location="cpu", weights_only=True)
    except Exception as error:  # a damaged archive can fail in any number of ways
        raise InputError(f"{path} is truncated, damaged or not an fns checkpoint; {_REMEDY}") from error
    is_ours = isinstance(contents, dict) and contents.get("format") == FORMAT
    require(is_ours, f"{path} is not an fns checkpoint; {_REMEDY}")
    require(
        contents.get("format_version") in range(1, FORMAT_VERSION + 1),
        f"{path} has format version {contents.get('format_version')!r}, and this release reads versions 1 to "
        f"{FORMAT_VERSION}; upgrade fns",
    )
    try:
        return {**contents, "weights": {name: _as_tensor(values) for name, values in contents["weights"].items()}}
    except _MISFITS as error:
        raise InputError(f"{path} is damaged: its weights cannot be read ({error}); {_REMEDY}") from error


def model_from(contents: Mapping[str, Any]) -> Model:
    model = Model(**contents["model"])
    take_precision(model, contents["weights"])
    model.load_state_dict(contents["weights"])
    return model.eval()


def load_model(path: str | Path) -> tuple[Model, dict[str, Any]]:
    """Return the model in a checkpoint or weights file, in eval mode, and the file's whole contents."""
    contents = read_model_file(path)
    try:
        model = model_from(contents)
    except Unregistered as error:
        raise InputError(f"{path}: {error}") from error
    except _MISFITS as error:
        raise InputError(f"{path} is damaged: its weights do not fit its settings ({error}); {_REMEDY}") from error
    finite = all(parameter.isfinite().all() for parameter in model.parameters())
    require(finite, f"{path} holds weights that are not finite; {_REMEDY}")
    return model, contents


def find_model(name: str) -> Path:
    """Return the file of the shipped model of that name, or of the run in that folder, or else `name` as a path."""
    shipped, path = {file.stem: file for file in SHIPPED.glob("*.json")}, Path(str(name))
    best = path.expanduser() / "checkpoints" / "best.ckpt"
    return shipped.get(str(name), best if best.is_file() else path)


def find_models(name: str) -> list[Path]:
    """Act as `find_model` does, but a sweep's folder stands for all its runs."""
    path = find_model(name)
    runs = path.expanduser().glob("*/checkpoints/best.ckpt") if path.expanduser().is_dir() else ()
    return sorted(runs, key=lambda run: (len(str(run)), run)) or [path]


@functools.cache
def shipped_model(name: str) -> Model:
    return load_model(SHIPPED / f"{name}.json")[0]
