"""Unversioned pickles know this path."""

from fns.correctors.learned_multiplier import LearnedMultiplier  # noqa: F401
