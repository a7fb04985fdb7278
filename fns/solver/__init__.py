"""Solving: models, their files, the iterations and the public `Solver`."""
