"""The compiled loops of multigrid."""
