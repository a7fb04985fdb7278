"""Smoothers Φ, one per module."""

from collections.abc import Mapping
from typing import Any

from fns import registry
from fns.smoothers.base import Smoother


def build_smoother(settings: Mapping[str, Any]) -> Smoother:
    return registry.build(Smoother, settings)
