"""Unversioned pickles know this path."""

from fns.correctors.superseded.passes import BandWaves  # noqa: F401
