"""Errors and warnings about input that the user can correct."""

import logging
import os
import sys
import warnings

import numpy as np

# Long solves say here what they are doing, at the level INFO.
PROGRESS = logging.getLogger("fns.solving")


class InputError(ValueError):
    """Bad input. The message names the cause and the remedy, so commands print it without a traceback."""


def require(condition: object, message: str) -> None:
    if not condition:
        raise InputError(message)


class Unsuitable(Exception):
    """A method found during its set-up that it cannot serve the operator. The next one is tried."""


def require_unmasked(name: str, value: object) -> None:
    """NumPy would pass on the fill values under a mask as if they were data."""
    parts = value if isinstance(value, list | tuple) and any(map(np.ma.isMaskedArray, value[:1])) else [value]
    remedy = f"say what they stand for, as with {name}.filled(0)"
    require(not any(map(np.ma.is_masked, parts)), f"{name} has masked entries; {remedy}")


def warn_the_caller(message: str) -> None:
    """Issue a `RuntimeWarning` that points to the first line outside this package."""
    frame, level, package = sys._getframe(), 1, os.path.dirname(__file__) + os.sep
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, RuntimeWarning, stacklevel=level)
