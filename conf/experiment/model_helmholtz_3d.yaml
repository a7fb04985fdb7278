# @package _global_
# The shipped model for 3D waves with absorbing sides.
defaults:
  - override /equation: helmholtz_heterogeneous
trainer:
  threads: 1
recipe:
  passes: 3
hparams:
  steps: 1000
  batch_size: 1
  k_start: 2
  k_end: 3
  warm_iterations: 5
  validate_every: 250
  validation_systems: 8
equation:
  dim: 3
  varied: 0.5
  train_sizes: [32, 48, 40, 64]
