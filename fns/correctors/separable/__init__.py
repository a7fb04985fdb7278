"""Unversioned pickles know this path."""
