"""Multigrid, on grids and algebraic."""
