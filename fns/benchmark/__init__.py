"""Wall time against classical solvers, from a CSR matrix to a solution."""
