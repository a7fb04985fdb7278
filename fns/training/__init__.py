"""Training with Lightning: `Trainer().fit(FNSModule(), SystemData("anisotropy"))`."""

from fns.training.data import SystemData
from fns.training.fine_tuning import FineTuning, fine_tune
from fns.training.module import FNSModule
from fns.training.objective import Loss

__all__ = ["FNSModule", "FineTuning", "Loss", "SystemData", "fine_tune"]
