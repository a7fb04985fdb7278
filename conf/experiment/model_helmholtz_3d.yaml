# @package _global_
# The shipped model for 3D waves with absorbing sides.
defaults:
  - override /equation: helmholtz_heterogeneous
trainer:
  threads: 1
hparams:
  steps: 360
  validate_every: 60
  validation_systems: 8
  warm_iterations: 4
equation:
  dim: 3
  train_sizes: [32, 40]
