# @package _global_
# The shipped model for 3D waves with absorbing boundaries. Only large grids leave enough to learn from.
defaults:
  - override /equation: helmholtz_heterogeneous
trainer:
  threads: 1
corrector:
  form: standing_waves
  terms: 4
  passes: 3
  rounds: 2
  reduction: 0.25
hparams:
  steps: 1100
  learning_rate: 0.006
  clip: 0.2
  batch_size: 1
  k_start: 2
  k_end: 2
  warm_iterations: 4
  validate_every: 1100
  validation_systems: 4
  validation_iterations: 15
equation:
  dim: 3
  designed: 0.35
  layered: 0.5
  varied: 0.3
  acoustic: 0.05
  train_sizes: [64, 80, 48, 96]
