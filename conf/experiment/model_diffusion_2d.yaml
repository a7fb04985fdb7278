# @package _global_
# The shipped model for diffusion with continuous or rough coefficients in 1D and 2D.
defaults:
  - override /equation: diffusion_random
trainer:
  threads: 1
hparams:
  steps: 1500
  validate_every: 250
  validation_systems: 8
