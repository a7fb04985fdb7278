"""Reading A, and detecting its structure: a grid, fixed rows, components, a saddle point, a PML and so on."""
