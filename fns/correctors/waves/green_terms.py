"""Unversioned pickles know this path."""

from fns.correctors.superseded.green_terms import FullGridWaves  # noqa: F401
