"""Unversioned pickles know this path."""

from fns.models.model import Model  # noqa: F401
