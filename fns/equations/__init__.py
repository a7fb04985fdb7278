"""Families of linear systems to train and test on, one per module."""

from collections.abc import Mapping
from typing import Any

from fns import registry
from fns.equations.base import Equation


def build_equation(settings: Mapping[str, Any]) -> Equation:
    return registry.build(Equation, settings)
