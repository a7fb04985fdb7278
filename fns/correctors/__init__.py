"""Corrections H, with the networks that set them up from an operator."""

from collections.abc import Mapping
from typing import Any

from fns import registry
from fns.correctors.base import Corrector


def build_corrector(settings: Mapping[str, Any]) -> Corrector:
    return registry.build(Corrector, settings)
