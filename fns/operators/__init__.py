"""Linear operators on grids, and how they are read from matrices."""
