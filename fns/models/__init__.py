"""A smoother and a corrector together, and their files."""
