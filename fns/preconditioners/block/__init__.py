"""Methods whose blocks are other methods."""
