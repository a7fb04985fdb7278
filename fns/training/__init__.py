"""Training with Lightning: `Trainer().fit(FNSModule(), SystemData("anisotropy"))`."""

from fns.training.data import SystemData
from fns.training.fine_tuning import FineTuning, fine_tune
from fns.training.module import FNSModule

__all__ = ["FNSModule", "FineTuning", "SystemData", "fine_tune"]
