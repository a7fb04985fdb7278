# @package _global_
# The shipped model for diffusion with continuous or rough coefficients in 3D.
defaults:
  - override /equation: diffusion_random
trainer:
  threads: 1
hparams:
  steps: 480
  validate_every: 80
  validation_systems: 8
equation:
  dim: 3
  train_sizes: [16, 32]
