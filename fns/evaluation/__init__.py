"""Measuring solvers: baselines, tables, figures and the benchmark."""
