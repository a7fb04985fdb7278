"""Lightning's checkpoints, written atomically and read without running code. Earlier formats are migrated here."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from lightning.pytorch.plugins.io import CheckpointIO

from fns.models.files import read_model_file, write_checkpoint

# The version whose layout `for_lightning` writes. Later ones migrate it themselves.
_LIGHTNING_VERSION = "2.6.0"
MODULE_HPARAMS = (
    *("steps", "learning_rate", "final_rate_share", "k_start", "k_end", "warm_iterations", "margin", "clip", "loss"),
    *("accelerate", "precision", "validation_iterations", "validation_rtol", "optimizer", "schedule"),
)


def _between_steps(step: int) -> dict[str, Any]:
    """Lightning's loop state after `step` steps of a single epoch."""
    batches = dict.fromkeys(("ready", "started", "processed", "completed"), step)
    steps, cleared = {"ready": step, "completed": step}, {"ready": step, "started": step, "completed": step}
    optimizer = {"step": {"total": steps, "current": steps}, "zero_grad": {"total": cleared, "current": cleared}}
    return {
        "epoch_loop.state_dict": {"_batches_that_stepped": step},
        "epoch_loop.batch_progress": {"total": batches, "current": batches, "is_last_batch": False},
        "epoch_loop.automatic_optimization.optim_progress": {"optimizer": optimizer},
    }


def for_lightning(contents: Mapping[str, Any]) -> dict[str, Any]:
    """Return a model file of any version with the keys that Lightning restores from, set to go on at its next step."""
    training, hparams = contents.get("training", {}), contents.get("run", {}).get("hparams", {})
    step, optimizer = training.get("step", 0), training.get("optimizer")
    arguments = contents.get("hyper_parameters") or {key: hparams[key] for key in MODULE_HPARAMS if key in hparams}
    return {
        **{key: value for key, value in contents.items() if key != "callbacks"},
        "pytorch-lightning_version": _LIGHTNING_VERSION,
        "hyper_parameters": {**arguments, **contents["model"]},
        "state_dict": {f"model.{name}": values for name, values in contents["weights"].items()},
        "optimizer_states": [optimizer] if optimizer else [],
        "lr_schedulers": contents.get("lr_schedulers", []),
        "epoch": 0,
        "global_step": step,
        "loops": {"fit_loop": _between_steps(step)},
        "SystemData": contents.get("SystemData") or {"batches_used": step},
    }


class SafeCheckpoints(CheckpointIO):
    """Our plugin for checkpoints. Lightning's own can leave half a file, and can unpickle anything."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        write_checkpoint(Path(path), checkpoint)

    def load_checkpoint(self, path: Any, map_location: Any = None, weights_only: bool | None = None) -> dict[str, Any]:
        return for_lightning(read_model_file(path))

    def remove_checkpoint(self, path: Any) -> None:
        Path(path).unlink(missing_ok=True)
