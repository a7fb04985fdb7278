"""Training with Lightning: `Trainer().fit(FNSModule(), SystemData("anisotropy"))`."""

from fns.training.data import SystemData
from fns.training.module import FNSModule

__all__ = ["FNSModule", "SystemData"]
