# @package _global_
# The shipped model for 3D waves with absorbing sides.
defaults:
  - override /equation: helmholtz_heterogeneous
trainer:
  threads: 1
corrector:
  form: standing_waves
  terms: 4
  passes: 3
  rounds: 2
hparams:
  steps: 900
  learning_rate: 0.006
  clip: 0.2
  batch_size: 1
  k_start: 2
  k_end: 2
  warm_iterations: 3
  validate_every: 300
  validation_systems: 4
  validation_iterations: 15
equation:
  dim: 3
  varied: 0.4
  acoustic: 0.05
  train_sizes: [48, 64, 40, 48, 80]
