"""C, the coarse spaces, for what the geometry of the material does."""
