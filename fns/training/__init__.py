"""Training on Lightning. Nothing below this layer imports Lightning, Hydra or W&B."""
