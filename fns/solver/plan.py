"""Unversioned pickles know this path."""

from fns.solver.selection.choice import Choice  # noqa: F401
