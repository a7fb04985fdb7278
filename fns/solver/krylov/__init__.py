"""The loops, and their test of convergence."""
